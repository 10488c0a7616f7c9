/* The matrix product, in which nearly all the kernel's time goes.
 *
 * Every output is summed in the same order whichever tile it falls in. So a frame's result does not depend on which
 * other frames share its pass, and a stream equals a file bit for bit.
 */
#ifndef EDGEPITCH_PRODUCT_H
#define EDGEPITCH_PRODUCT_H

#include "../model.h"
#include "vector.h"

/* A single row needs more columns at once, to have enough sums under way. */
enum { ROW_VECTORS = 8 };

/* `rows` by `vectors` of the outputs, held in registers. Both are constants wherever this is inlined. */
SIMD_INLINE void tile(const layer *of, const float *inputs, float *outputs, size_t row, size_t column, size_t rows,
                      size_t vectors) {
    vector sums[TILE_ROWS][ROW_VECTORS];
    UNROLLED for (size_t r = 0; r < rows; r++) {
        UNROLLED for (size_t v = 0; v < vectors; v++) {
            sums[r][v] = of->bias ? load(of->bias + (row + r) * of->bias_stride + column + v * LANES) : splat(0);
        }
    }
    const float *weights = of->weights + column;
    for (const term *part = of->terms; part < of->terms + of->term_count; part++) {
        const float *input = inputs + part->offset + row * part->stride;
        for (size_t left = part->depth; left > 0; left--, input += part->step, weights += of->columns) {
            UNROLLED for (size_t r = 0; r < rows; r++) {
                vector value = splat(input[r * part->stride]);
                UNROLLED for (size_t v = 0; v < vectors; v++) {
                    sums[r][v] = fused(value, load(weights + v * LANES), sums[r][v]);
                }
            }
        }
    }
    float *output = outputs + of->output + row * of->output_stride + column;
    size_t stride = of->output_stride;
    vector least = splat(of->rectified ? 0 : -INFINITY);
    UNROLLED for (size_t r = 0; r < rows; r++) {
        UNROLLED for (size_t v = 0; v < vectors; v++) {
            store(output + r * stride + v * LANES, maximum(least, sums[r][v]));
        }
    }
}

/* All the rows of `vectors` columns. */
SIMD_INLINE void strip(const layer *of, const float *inputs, float *outputs, size_t rows, size_t column,
                       size_t vectors) {
    size_t row = 0;
    if (vectors <= TILE_VECTORS) {
        for (; row + TILE_ROWS <= rows; row += TILE_ROWS) {
            tile(of, inputs, outputs, row, column, TILE_ROWS, vectors);
        }
        for (; row + TILE_ROWS / 2 <= rows; row += TILE_ROWS / 2) {
            tile(of, inputs, outputs, row, column, TILE_ROWS / 2, vectors);
        }
    }
    for (; row < rows; row++) {
        tile(of, inputs, outputs, row, column, 1, vectors);
    }
}

/* Applies a layer to `rows` rows. Its offsets count from `inputs` and from `outputs`. */
SIMD void multiply(const layer *of, const float *inputs, float *outputs, size_t rows) {
    size_t widest = rows == 1 ? ROW_VECTORS : TILE_VECTORS;
    for (size_t column = 0; column < of->columns;) {
        size_t left = (of->columns - column) / LANES;
        /* The last two strips share evenly, since a narrow one is slow. */
        size_t vectors = left <= widest ? left : left < 2 * widest ? (left + 1) / 2 : widest;
        switch (vectors) {
#define STRIP(width) \
    case width: \
        strip(of, inputs, outputs, rows, column, width); \
        break
            STRIP(1);
            STRIP(2);
            STRIP(3);
            STRIP(4);
            STRIP(5);
            STRIP(6);
            STRIP(7);
            STRIP(8);
#undef STRIP
        default:
            return;
        }
        column += vectors * LANES;
    }
}

#endif
