/* A convolution over three positions in half the products, by Winograd's F(4, 3) (Lavin and Gray, 2016).
 *
 * A tile is SPAN positions that lie `spread` apart. It goes into Winograd's form, meets the weights there point by
 * point, and comes back as the YIELD outputs in its middle.
 */
#ifndef EDGEPITCH_WINOGRAD_H
#define EDGEPITCH_WINOGRAD_H

#include "../model.h"
#include "vector.h"

typedef struct {
    size_t positions, width, spread;
    size_t plane;       /* floats from one of the SPAN points to the next */
    const float *zeros; /* a position to read beyond the map's ends */
    float *discarded;   /* and one to write there */
} tiling;

/* The tile after the one whose first output is `first`. Tiles run along each residue of `spread` in turn. */
SIMD_INLINE size_t next_tile(const tiling *tiles, size_t first, size_t *residue) {
    first += YIELD * tiles->spread;
    return first < tiles->positions ? first : ++*residue < tiles->spread ? *residue : tiles->positions;
}

#define FOR_EACH_TILE(tiles, first) \
    for (size_t first = 0, residue = 0; (first) < (tiles)->positions; (first) = next_tile(tiles, first, &residue))

/* A position below 0 has wrapped round, and so is also beyond the end. */
SIMD_INLINE const float *to_read(const tiling *tiles, const float *map, size_t position) {
    return position < tiles->positions ? map + position * tiles->width : tiles->zeros;
}

SIMD_INLINE float *to_write(const tiling *tiles, float *map, size_t position) {
    return position < tiles->positions ? map + position * tiles->width : tiles->discarded;
}

/* A map to [SPAN][tiles][width]. */
SIMD void into_winograd(tiling tiles, const float *map, float *points) {
    FOR_EACH_TILE (&tiles, first) {
        const float *rows[SPAN];
        UNROLLED for (size_t i = 0; i < SPAN; i++) { rows[i] = to_read(&tiles, map, first + (i - 1) * tiles.spread); }
        for (size_t c = 0; c < tiles.width; c += LANES, points += LANES) {
            vector x[SPAN];
            UNROLLED for (size_t i = 0; i < SPAN; i++) { x[i] = load(rows[i] + c); }
            vector even4 = fused(splat(-4), x[2], x[4]);
            vector odd4 = fused(splat(-4), x[1], x[3]);
            vector even = x[4] - x[2];
            vector odd = x[3] - x[1];
            store(points, fused(splat(4), x[0] - x[2], even));
            store(points + tiles.plane, even4 + odd4);
            store(points + 2 * tiles.plane, even4 - odd4);
            store(points + 3 * tiles.plane, fused(splat(2), odd, even));
            store(points + 4 * tiles.plane, fused(splat(-2), odd, even));
            store(points + 5 * tiles.plane, fused(splat(-4), odd, x[5] - x[3]));
        }
    }
}

/* The way back, for the products. It adds the bias, and gives nothing below `least`. */
SIMD void out_of_winograd(tiling tiles, const float *points, const float *bias, float least, float *map) {
    FOR_EACH_TILE (&tiles, first) {
        float *rows[YIELD];
        UNROLLED for (size_t i = 0; i < YIELD; i++) { rows[i] = to_write(&tiles, map, first + i * tiles.spread); }
        for (size_t c = 0; c < tiles.width; c += LANES, points += LANES) {
            vector m[SPAN];
            UNROLLED for (size_t i = 0; i < SPAN; i++) { m[i] = load(points + i * tiles.plane); }
            vector near_sum = m[1] + m[2] + load(bias + c);
            vector near_difference = m[1] - m[2] + load(bias + c);
            vector far_sum = m[3] + m[4];
            vector far_difference = m[3] - m[4];
            store(rows[0] + c, maximum(splat(least), m[0] + near_sum + far_sum));
            store(rows[1] + c, maximum(splat(least), fused(splat(2), far_difference, near_difference)));
            store(rows[2] + c, maximum(splat(least), fused(splat(4), far_sum, near_sum)));
            store(rows[3] + c, maximum(splat(least), fused(splat(8), far_difference, near_difference) + m[5]));
        }
    }
}

#endif
