/* One call, from samples to pitch. */
#ifndef EDGEPITCH_KERNEL_H
#define EDGEPITCH_KERNEL_H

#include "decoding.h"
#include "network.h"
#include "spectra.h"

SIMD void finish_pass(const call *request, pass *all) {
    run_network(all);
    FOR_EACH_FRAME (all, one) {
        decode(request, one);
    }
    all->count = 0;
}

/* Frames from before a stream's first sample are all zeros, and the network never sees them. */
SIMD void leave_empty(const call *request, size_t result) {
    size_t size = request->model->estimates * sizeof(float);
    memset(request->frequency + result, 0, size);
    memset(request->confidence + result, 0, size);
    if (request->scores) {
        memset(request->scores + result * request->model->score_width, 0, size * request->model->score_width);
    }
}

SIMD void run(const call *request) {
    const edgepitch_model *model = request->model;
    pass all = {.model = model, .scratch = request->workspace, .records = request->workspace + model->scratch_size};
    for (size_t index = 0; index < request->streams * request->blocks; index++) {
        size_t stream = index / request->blocks;
        float *state = request->states + (request->rows ? request->rows[stream] : stream) * model->state_size;
        uint64_t number = ((progress *)state)->blocks++;
        hear(model, request->audio + index * model->block, state);
        if (number < model->lag) {
            leave_empty(request, index * model->estimates);
            continue;
        }
        float *record = all.records + all.count * model->record_size;
        find_features(&model->front_end, state, all.scratch, record + model->features);
        uint32_t faint = model->drops_hum && !request->keeps_hum ? find_faint(model, state) : 0;
        all.frames[all.count++] = (frame){record, state, number, index * model->estimates, faint};
        if (all.count == PASS_FRAMES) {
            finish_pass(request, &all);
        }
    }
    if (all.count > 0) {
        finish_pass(request, &all);
    }
}

#define KERNEL(name) \
    { name, LANES, (size_t)TILE_VECTORS *LANES, run }

#endif
