/* combnet's heavy layers over whole clips, with their gradients, for edgepitch/training/native/layers.py.
 *
 * All arrays are contiguous, and each one's last side is a multiple of 8.
 */
#if defined(__x86_64__)
#define FOR_AVX2 /* wider vectors would need padded maps */
#elif defined(__aarch64__)
#define FOR_NEON
#endif

#include <string.h>

#include "../src/isa.h"
#include "../src/simd/lstm.h"
#include "../src/simd/product.h"
#include "../src/simd/winograd.h"

#define EXPORTED EDGEPITCH_API TARGET

/* Rows of a product that are taken at once, so that they stay in the cache while each strip of columns reads them. */
enum { STRETCH = 128 };

static size_t least_of(size_t a, size_t b) { return a < b ? a : b; }

EDGEPITCH_API bool ep_can_learn(void) {
#if defined(__x86_64__)
    return has_avx2();
#else
    return true;
#endif
}

/* sums[depth][outputs] += x' gradient, over `rows` rows of one term of x. */
SIMD void add_outer_products(size_t rows, const float *x, term part, const float *gradient, size_t outputs,
                             float *sums) {
    for (size_t row = 0; row < rows; row += STRETCH) {
        term down = {part.offset + row * part.stride, part.step, least_of(STRETCH, rows - row), part.stride};
        layer outer = {&down, 1, gradient + row * outputs, outputs, sums, outputs, 0, outputs, false};
        multiply(&outer, x, sums, part.depth);
    }
}

/* Groups of rows, whose inputs start `stride` apart and whose outputs follow one another. */
typedef struct {
    size_t count, stride, rows;
} groups;

/* Applies layers to each group. A bias with a stride has a row for each row of a group. */
EXPORTED void ep_dense(const layer *layers, size_t count, const groups *all, const float *x, float *y) {
    float_mode callers = flush_denormals();
    for (size_t group = 0; group < all->count; group++, x += all->stride) {
        for (const layer *one = layers; one < layers + count; one++) {
            multiply(one, x, y + group * all->rows * one->output_stride, all->rows);
        }
    }
    set_float_mode(callers);
}

/* d_weights += x' d_y. */
EXPORTED void ep_dense_gradient(const layer *of, const groups *all, const float *x, const float *d_y,
                                float *d_weights) {
    float_mode callers = flush_denormals();
    for (size_t group = 0; group < all->count; group++, x += all->stride, d_y += all->rows * of->columns) {
        float *sums = d_weights;
        for (const term *part = of->terms; part < of->terms + of->term_count; part++) {
            add_outer_products(all->rows, x, *part, d_y, of->columns, sums);
            sums += part->depth * of->columns;
        }
    }
    set_float_mode(callers);
}

typedef struct {
    size_t clips, frames, positions, channels, delay, spread;
} block_shape;

/* Maps in Winograd's form, [SPAN][frames][tiles][channels], for a few frames and the `delay` on each side of them. */
typedef struct {
    tiling tiles;
    size_t map, frame; /* floats in a frame's map, and in its share of one point */
    float *seen, *sent, *products;
} block_room;

enum { FRAMES_AT_ONCE = 24 };

static size_t room_frames(const block_shape *shape) { return FRAMES_AT_ONCE + shape->delay; }

/* The floats of zeros that the two functions below work in. */
EDGEPITCH_API size_t ep_block_room(const block_shape *shape) {
    size_t frame = tile_count(shape->positions, shape->spread) * shape->channels;
    return (size_t)3 * SPAN * (room_frames(shape) * frame + LINE) + 2 * shape->channels;
}

static block_room lay_out(const block_shape *shape, float *room) {
    size_t frame = tile_count(shape->positions, shape->spread) * shape->channels;
    size_t plane = room_frames(shape) * frame + LINE; /* the spare line keeps the points in different cache sets */
    tiling tiles = {shape->positions, shape->channels, shape->spread, plane, room, room + shape->channels};
    float *points = room + 2 * shape->channels;
    size_t size = SPAN * plane;
    return (block_room){tiles, shape->positions * shape->channels, frame, points, points + size, points + 2 * size};
}

/* `count` frames from `first` on, with zeros beyond the clip. A frame below 0 has wrapped round. */
SIMD void frames_into_winograd(const block_shape *shape, const block_room *room, const float *clip, size_t first,
                               size_t count, float *points) {
    for (size_t index = 0; index < count; index++, points += room->frame) {
        if (first + index < shape->frames) {
            into_winograd(room->tiles, clip + (first + index) * room->map, points);
        } else {
            for (size_t i = 0; i < SPAN; i++) {
                memset(points + i * room->tiles.plane, 0, room->frame * sizeof(float));
            }
        }
    }
}

/* `count` frames of a convolution over each of the frames from `first` on, and the one `delay` after it. */
SIMD void convolve_frames(const block_shape *shape, const block_room *room, const float *clip, size_t first,
                          size_t count, const float *weights, const float *bias, float least, float *outputs) {
    size_t width = shape->channels;
    size_t plane = room->tiles.plane;
    frames_into_winograd(shape, room, clip, first, count + shape->delay, room->seen);
    term maps[] = {{0, width, width, 1}, {shape->delay * room->frame, width, width, 1}};
    for (size_t i = 0; i < SPAN; i++) {
        layer point = {maps, 2, weights + i * 2 * width * width, width, NULL, 0, 0, width, false};
        multiply(&point, room->seen + i * plane, room->products + i * plane, count * room->frame / width);
    }
    for (size_t index = 0; index < count; index++) {
        out_of_winograd(room->tiles, room->products + index * room->frame, bias, least, outputs + index * room->map);
    }
}

/* y = relu(a causal convolution of x), with weights [SPAN][earlier, now][channels][channels]. */
EXPORTED void ep_block(const block_shape *shape, const float *x, const float *weights, const float *bias, float *y,
                       float *zeros) {
    float_mode callers = flush_denormals();
    block_room room = lay_out(shape, zeros);
    size_t clip = shape->frames * room.map;
    for (size_t at = 0; at < shape->clips * clip; at += clip) {
        for (size_t first = 0; first < shape->frames; first += FRAMES_AT_ONCE) {
            size_t count = least_of(FRAMES_AT_ONCE, shape->frames - first);
            convolve_frames(shape, &room, x + at, first - shape->delay, count, weights, bias, 0,
                            y + at + first * room.map);
        }
    }
    set_float_mode(callers);
}

/* The transpose of out_of_winograd. It also adds to the bias's gradient. */
SIMD void gradient_into_winograd(tiling tiles, const float *map, float *points, float *d_bias) {
    FOR_EACH_TILE (&tiles, first) {
        for (size_t c = 0; c < tiles.width; c += LANES, points += LANES) {
            vector g[YIELD];
            UNROLLED for (size_t i = 0; i < YIELD; i++) {
                g[i] = load(to_read(&tiles, map, first + i * tiles.spread) + c);
            }
            vector even4 = g[0] + 4 * g[2];
            vector odd4 = 2 * g[1] + 8 * g[3];
            vector all = (g[0] + g[2]) + (g[1] + g[3]);
            store(points, g[0]);
            store(points + tiles.plane, all);
            store(points + 2 * tiles.plane, (g[0] + g[2]) - (g[1] + g[3]));
            store(points + 3 * tiles.plane, even4 + odd4);
            store(points + 4 * tiles.plane, even4 - odd4);
            store(points + 5 * tiles.plane, g[3]);
            store(d_bias + c, load(d_bias + c) + all);
        }
    }
}

/* The gradients of ep_block. `mirrored` are the weights of the transposed convolution. d_y is overwritten. */
EXPORTED void ep_block_gradient(const block_shape *shape, const float *x, const float *y, const float *mirrored,
                                float *d_y, float *d_weights, float *d_bias, float *zeros) {
    float_mode callers = flush_denormals();
    block_room room = lay_out(shape, zeros);
    size_t width = shape->channels;
    size_t clip = shape->frames * room.map;
    for (size_t at = 0; at < shape->clips * clip; at += clip) {
        for (size_t cell = at; cell < at + clip; cell += LANES) {
            store(d_y + cell, (vector)((vector_bits)load(d_y + cell) & (vector_bits)(load(y + cell) > 0)));
        }
        for (size_t first = 0; first < shape->frames; first += FRAMES_AT_ONCE) {
            size_t count = least_of(FRAMES_AT_ONCE, shape->frames - first);
            float *here = d_y + at + first * room.map;
            frames_into_winograd(shape, &room, x + at, first - shape->delay, count + shape->delay, room.seen);
            for (size_t index = 0; index < count; index++) {
                gradient_into_winograd(room.tiles, here + index * room.map, room.sent + index * room.frame, d_bias);
            }
            for (size_t i = 0; i < (size_t)2 * SPAN; i++) {
                size_t point = i / 2 * room.tiles.plane;
                term seen = {point + i % 2 * shape->delay * room.frame, width, width, 1};
                add_outer_products(count * room.frame / width, room.seen, seen, room.sent + point, width,
                                   d_weights + i * width * width);
            }
            /* These frames' gradient is read only by them and by earlier ones, so d_x can take its place. */
            convolve_frames(shape, &room, d_y + at, first, count, mirrored, room.tiles.zeros, -INFINITY, here);
        }
    }
    set_float_mode(callers);
}

typedef struct {
    size_t frames, clips, width;
} lstm_shape;

/* `gates` [frames][clips][GATES][width] come with the inputs' share, and leave as activations. `hidden` and `cells`
 * are [1 + frames][clips][width], and come with their first step filled in. */
EXPORTED void ep_lstm(const lstm_shape *shape, const float *weights, float *gates, float *hidden, float *cells) {
    float_mode callers = flush_denormals();
    size_t width = shape->width;
    size_t step = shape->clips * width;
    term along = {0, width, width, 1};
    for (size_t now = 0; now < shape->frames * step; now += step) {
        float *sums = gates + GATES * now;
        layer recurrent = {&along, 1, weights, GATES * width, sums, GATES * width, 0, GATES * width, false};
        multiply(&recurrent, hidden + now, sums, shape->clips);
        for (size_t at = now; at < now + step; at += width) {
            advance_lstm(width, gates + GATES * at, cells + at, cells + at + step, hidden + at + step);
        }
    }
    set_float_mode(callers);
}

SIMD void lstm_step_gradient(size_t width, float *gates, const float *cell, const float *next_cell,
                             const float *d_hidden, float *d_cell) {
    for (size_t at = 0; at < width; at += LANES) {
        vector input = load(gates + INPUT_GATE * width + at);
        vector forget = load(gates + FORGET_GATE * width + at);
        vector candidate = load(gates + CANDIDATE * width + at);
        vector output = load(gates + OUTPUT_GATE * width + at);
        vector shown = hyperbolic_tangent(load(next_cell + at));
        vector d_kept = load(d_cell + at) + load(d_hidden + at) * output * (1 - shown * shown);
        store(gates + INPUT_GATE * width + at, d_kept * candidate * input * (1 - input));
        store(gates + FORGET_GATE * width + at, d_kept * load(cell + at) * forget * (1 - forget));
        store(gates + CANDIDATE * width + at, d_kept * input * (1 - candidate * candidate));
        store(gates + OUTPUT_GATE * width + at, load(d_hidden + at) * shown * output * (1 - output));
        store(d_cell + at, d_kept * forget);
    }
}

/* Replaces the activations in `gates` by the gradient of their sums. `d_hidden` is shaped as `hidden`, and `d_cell`
 * as one step of it. Both are overwritten. */
EXPORTED void ep_lstm_gradient(const lstm_shape *shape, const float *transposed, float *gates, const float *cells,
                               float *d_hidden, float *d_cell) {
    float_mode callers = flush_denormals();
    size_t width = shape->width;
    size_t step = shape->clips * width;
    term along = {0, GATES * width, GATES * width, 1};
    for (size_t frame = shape->frames; frame-- > 0;) {
        size_t now = frame * step;
        for (size_t at = now; at < now + step; at += width) {
            lstm_step_gradient(width, gates + GATES * at, cells + at, cells + at + step, d_hidden + at + step,
                               d_cell + at - now);
        }
        layer recurrent = {&along, 1, transposed, width, d_hidden + now, width, 0, width, false};
        multiply(&recurrent, gates + GATES * now, d_hidden + now, shape->clips);
    }
    set_float_mode(callers);
}

/* `frames` maps. */
typedef struct {
    size_t frames, positions, channels;
} map_shape;

/* y = (x * scale + shift) * gain, with a scale and a shift for each channel and a gain for each position. */
EXPORTED void ep_reweight(const map_shape *shape, const float *x, const float *scale, const float *shift,
                          const float *gain, float *y) {
    size_t width = shape->channels;
    for (size_t frame = 0; frame < shape->frames; frame++, scale += width, shift += width) {
        for (size_t position = 0; position < shape->positions; position++, gain++, x += width, y += width) {
            for (size_t c = 0; c < width; c += LANES) {
                store(y + c, fused(load(x + c), load(scale + c), load(shift + c)) * *gain);
            }
        }
    }
}

/* d_y becomes d_x. d_scale and d_shift come as zeros. */
EXPORTED void ep_reweight_gradient(const map_shape *shape, const float *x, const float *scale, const float *shift,
                                   const float *gain, float *d_y, float *d_scale, float *d_shift, float *d_gain) {
    size_t width = shape->channels;
    for (size_t row = 0; row < shape->frames * shape->positions; row++, x += width, d_y += width) {
        size_t first = row / shape->positions * width;
        vector sum = splat(0);
        for (size_t c = 0, at = first; c < width; c += LANES, at += LANES) {
            vector d_shifted = load(d_y + c) * gain[row];
            sum += load(d_y + c) * fused(load(x + c), load(scale + at), load(shift + at));
            store(d_scale + at, fused(d_shifted, load(x + c), load(d_scale + at)));
            store(d_shift + at, d_shifted + load(d_shift + at));
            store(d_y + c, d_shifted * load(scale + at));
        }
        d_gain[row] = sum_of_lanes(sum);
    }
}

/* Each channel's maximum over the positions, and the first position that has it. */
EXPORTED void ep_strongest(const map_shape *shape, const float *x, float *most, uint32_t *where) {
    size_t width = shape->channels;
    for (size_t frame = 0; frame < shape->frames; frame++, x += shape->positions * width) {
        for (size_t c = 0; c < width; c += LANES, most += LANES, where += LANES) {
            vector best = load(x + c);
            vector_bits place = {0};
            for (uint32_t position = 1; position < shape->positions; position++) {
                vector_bits better = (vector_bits)(load(x + position * width + c) > best);
                best = maximum(best, load(x + position * width + c));
                place = (better & position) | (~better & place);
            }
            store(most, best);
            memcpy(where, &place, sizeof place);
        }
    }
}
