/* Opening a model on the fastest kernel that gives the right answer. */
#include <math.h>
#include <stdio.h>

#include "allocation.h"
#include "loader.h"

enum { MOST_CHECKED_BLOCKS = 64, LARGEST_FILE = 1 << 30 };

/* A file may ask for this much memory, and for eight times its own size. */
static const size_t SPARE_BYTES = (size_t)64 << 20;

/* Runs the stored audio, and compares the last block's scores with those that PyTorch gave. */
static void check_answer(loader *from) {
    const edgepitch_model *model = from->model;
    matrix audio = ep_floats(&from->file, "check.audio", ANY, model->block);
    matrix answer = ep_floats(&from->file, "check.scores", model->estimates, model->score_width);
    size_t estimates = audio.rows * model->estimates;
    size_t count = answer.rows * answer.columns;
    size_t floats = audio.rows * model->block + estimates * (2 + model->score_width);
    floats += model->state_size + model->workspace_size;
    if (!ep_expect(&from->file, audio.rows > model->lag && audio.rows <= MOST_CHECKED_BLOCKS) ||
        !ep_afford(from, floats * sizeof(float))) {
        return;
    }
    allocation *temporary = NULL;
    call trial = {.model = model, .streams = 1, .blocks = audio.rows};
    trial.states = ep_zeros(&temporary, floats * sizeof(float));
    if (!trial.states) {
        from->file.status = EDGEPITCH_OUT_OF_MEMORY;
        return;
    }
    trial.workspace = trial.states + model->state_size;
    trial.frequency = trial.workspace + model->workspace_size;
    trial.confidence = trial.frequency + estimates;
    trial.scores = trial.confidence + estimates;
    float *samples = trial.scores + estimates * model->score_width;
    ep_read_floats(audio, 0, audio.rows * model->block, samples);
    trial.audio = samples;
    ep_run(&trial);

    double error = 0;
    double size = 0;
    const float *last_block = samples - count;
    for (size_t index = 0; index < count; index++) {
        double expected = ep_float_at(answer, index / answer.columns, index % answer.columns);
        error += (last_block[index] - expected) * (last_block[index] - expected);
        size += expected * expected;
    }
    if (!(isfinite(size) && error <= 1e-6 * size)) { /* a thousandth, in root mean square */
        from->file.status = EDGEPITCH_FAILED_CHECK;
    }
    ep_free_all(temporary);
}

static edgepitch_status open_on(const kernel *chosen, weights_file file, edgepitch_model **opened) {
    edgepitch_model *model = calloc(1, sizeof *model);
    if (!model) {
        return EDGEPITCH_OUT_OF_MEMORY;
    }
    model->kernel = chosen;
    model->info.isa = chosen->name;
    reserve(&model->state_size, sizeof(progress) / sizeof(float));
    loader from = {file, model, SPARE_BYTES + (file.size < SIZE_MAX / 16 ? 8 * file.size : SIZE_MAX / 2)};
    ep_load_front_end(&from);
    ep_load_network(&from);
    model->workspace_size = model->scratch_size + PASS_FRAMES * model->record_size;
    check_answer(&from);
    if (from.file.status == EDGEPITCH_OK) {
        *opened = model;
    } else {
        edgepitch_model_close(model);
    }
    return from.file.status;
}

edgepitch_status edgepitch_model_open(const void *bytes, size_t size, edgepitch_model **model) {
    if (!bytes || !model) {
        return EDGEPITCH_NULL_ARGUMENT;
    }
    const kernel *const *kernels = ep_kernels();
    if (!kernels) {
        return EDGEPITCH_UNKNOWN_ISA;
    }
    weights_file file = ep_open_weights(bytes, size);
    edgepitch_status status = EDGEPITCH_FAILED_CHECK;
    for (size_t index = 0; kernels[index] && status == EDGEPITCH_FAILED_CHECK; index++) {
        status = open_on(kernels[index], file, model);
        if (status == EDGEPITCH_OK && index > 0) {
            (*model)->info.failed_isa = kernels[0]->name;
        }
    }
    return status;
}

static edgepitch_status open_content(FILE *file, edgepitch_model **model) {
    long size = fseek(file, 0, SEEK_END) == 0 ? ftell(file) : -1;
    if (size < 0 || fseek(file, 0, SEEK_SET) != 0) {
        return EDGEPITCH_UNREADABLE_FILE;
    }
    if (size == 0 || size > LARGEST_FILE) { /* a folder has the largest size of all */
        return EDGEPITCH_NOT_WEIGHTS;
    }
    void *bytes = malloc((size_t)size);
    if (!bytes) {
        return EDGEPITCH_OUT_OF_MEMORY;
    }
    bool whole = fread(bytes, 1, (size_t)size, file) == (size_t)size;
    edgepitch_status status = whole ? edgepitch_model_open(bytes, (size_t)size, model) : EDGEPITCH_UNREADABLE_FILE;
    free(bytes);
    return status;
}

edgepitch_status edgepitch_model_load(const char *path, edgepitch_model **model) {
    if (!path || !model) {
        return EDGEPITCH_NULL_ARGUMENT;
    }
    FILE *file = fopen(path, "rb");
    if (!file) {
        return EDGEPITCH_UNREADABLE_FILE;
    }
    edgepitch_status status = open_content(file, model);
    (void)fclose(file);
    return status;
}

void edgepitch_model_close(edgepitch_model *model) {
    if (model) {
        ep_free_all(model->allocations);
        free(model);
    }
}

const edgepitch_info *edgepitch_model_info(const edgepitch_model *model) { return model ? &model->info : NULL; }
