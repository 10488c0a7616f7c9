/* combnet, as edgepitch/networks/zoo/combnet.py defines it: from features to logits, offsets and voicing. */
#ifndef EDGEPITCH_NETWORK_H
#define EDGEPITCH_NETWORK_H

#include <string.h>

#include "lstm.h"
#include "product.h"
#include "winograd.h"

typedef struct {
    float *record, *state;
    uint64_t number; /* within its stream */
    size_t result;   /* the place of its first estimate among the call's */
    uint32_t faint;  /* see hum.h */
} frame;

/* Frames of any streams, in order of time. Their records follow one another. */
typedef struct {
    const edgepitch_model *model;
    float *records, *scratch;
    frame frames[PASS_FRAMES];
    size_t count;
} pass;

/* NOLINTNEXTLINE(bugprone-macro-parentheses): it declares `one` */
#define FOR_EACH_FRAME(of, one) for (const frame *one = (of)->frames; (one) < (of)->frames + (of)->count; (one)++)

/* A layer with a row for each frame. */
SIMD void dense(const pass *all, const layer *of) { multiply(of, all->records, all->records, all->count); }

/* A layer with a row for each position. */
SIMD void at_each_position(const pass *all, const layer *of) {
    FOR_EACH_FRAME (all, one) {
        multiply(of, one->record, one->record, all->model->positions);
    }
}

SIMD void convolve(const pass *all, const block *of) {
    const edgepitch_model *model = all->model;
    size_t width = model->width;
    size_t plane = of->tiles * width;
    tiling tiles = {
        model->positions, width, of->spread, plane, all->scratch + model->zeros, all->scratch + model->discarded};
    float *products = all->scratch + model->products;
    FOR_EACH_FRAME (all, one) {
        size_t now = (size_t)(one->number % (of->delay + 1));
        size_t earlier = now == of->delay ? 0 : now + 1;
        term maps[] = {{earlier * SPAN * plane, width, model->channels, 1},
                       {now * SPAN * plane, width, model->channels, 1}};
        layer point = {.terms = maps, .term_count = 2, .columns = width, .output_stride = width};
        float *ring = one->state + of->ring;
        into_winograd(tiles, one->record + model->map, ring + now * SPAN * plane);
        for (size_t i = 0; i < SPAN; i++) {
            point.weights = of->weights + i * 2 * model->channels * width;
            multiply(&point, ring + i * plane, products + i * plane, of->tiles);
        }
        out_of_winograd(tiles, products, of->bias, 0, one->record + model->map);
    }
}

/* Each channel's maximum over the positions. */
SIMD void find_strongest(const pass *all) {
    const edgepitch_model *model = all->model;
    FOR_EACH_FRAME (all, one) {
        for (size_t c = 0; c < model->width; c += LANES) {
            const float *map = one->record + model->map + c;
            vector most = load(map);
            for (size_t position = 1; position < model->positions; position++) {
                most = maximum(most, load(map + position * model->width));
            }
            store(one->record + model->strongest + c, most);
        }
    }
}

SIMD void recall(const pass *all, const memory *of) {
    layer recurrent = of->recurrent;
    FOR_EACH_FRAME (all, one) {
        float *gates = one->record + of->input.output;
        recurrent.bias = gates;
        multiply(&recurrent, one->state + of->hidden, gates, 1);
        advance_lstm(of->width, gates, one->state + of->cell, one->state + of->cell, one->state + of->hidden);
        memcpy(one->record + of->recalled, one->state + of->hidden, of->width * sizeof(float));
    }
}

SIMD void reweight(const pass *all, const memory *by) {
    const edgepitch_model *model = all->model;
    FOR_EACH_FRAME (all, one) {
        const float *gains = one->record + by->gain.output;
        for (size_t c = 0; c < model->width; c += LANES) {
            vector scale = load(one->record + by->scale.output + c);
            vector shift = load(one->record + by->shift.output + c);
            float *cell = one->record + model->map + c;
            for (size_t position = 0; position < model->positions; position++, cell += model->width) {
                store(cell, fused(load(cell), scale, shift) * gains[position]);
            }
        }
    }
}

SIMD void remember(const pass *all, const memory *of) {
    find_strongest(all);
    dense(all, &of->read);
    dense(all, &of->input);
    recall(all, of);
    dense(all, &of->scale);
    dense(all, &of->shift);
    dense(all, &of->gain);
    reweight(all, of);
}

/* One of the head's outputs, in the order of the candidates: each estimate's logits, then each one's offsets. */
SIMD void read_head(const edgepitch_model *model, const float *record, size_t output, float *candidates) {
    const float *head = record + model->head.output + output * model->group;
    for (size_t member = 0; member < model->group; member++) {
        for (size_t position = 0; position < model->positions; position++) {
            candidates[position * model->group + member] = head[position * model->head.output_stride + member];
        }
    }
}

SIMD float largest(const float *values, size_t count) {
    vector most = load(values);
    for (size_t at = LANES; at < count; at += LANES) {
        most = maximum(most, load(values + at));
    }
    float found = most[0];
    for (int lane = 1; lane < LANES; lane++) {
        found = most[lane] > found ? most[lane] : found;
    }
    return found;
}

/* Each estimate's logits, and the probability of its likeliest candidate. */
SIMD void find_certainty(const pass *all) {
    const edgepitch_model *model = all->model;
    size_t padded = round_up(model->candidates, LINE);
    FOR_EACH_FRAME (all, one) {
        for (size_t estimate = 0; estimate < model->estimates; estimate++) {
            float *logits = one->record + model->logits + estimate * padded;
            store(logits + (model->candidates - 1) / LANES * LANES, splat(-INFINITY));
            read_head(model, one->record, estimate, logits);
            float best = largest(logits, model->candidates);
            vector odds = splat(0);
            for (size_t at = 0; at < model->candidates; at += LANES) {
                odds += exponential(load(logits + at) - best);
            }
            one->record[model->certainty + estimate] = 1 / sum_of_lanes(odds);
        }
    }
}

SIMD void find_evidence(const pass *all) {
    for (size_t panel = 0; panel < all->model->panels; panel++) {
        dense(all, &all->model->templates[panel]);
    }
}

SIMD void run_network(const pass *all) {
    const edgepitch_model *model = all->model;
    find_evidence(all);
    at_each_position(all, &model->stem);
    for (size_t index = 0; index < model->block_count; index++) {
        if (index == model->early_blocks) {
            remember(all, &model->memory);
        }
        convolve(all, &model->blocks[index]);
    }
    at_each_position(all, &model->head);
    find_strongest(all);
    find_certainty(all);
    dense(all, &model->clues);
    dense(all, &model->voicing);
}

#endif
