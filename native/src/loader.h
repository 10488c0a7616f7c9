/* Turning a file's matrices into a model for one kernel. As in weights.h, the first fault sticks. */
#ifndef EDGEPITCH_LOADER_H
#define EDGEPITCH_LOADER_H

#include "model.h"
#include "weights.h"

typedef struct {
    weights_file file;
    edgepitch_model *model;
    size_t budget; /* bytes that this file may still ask for */
} loader;

/* Counts bytes against the budget. Returns whether all is still well. */
bool ep_afford(loader *from, uint64_t bytes);

/* Zeros that live as long as the model, or NULL. */
void *ep_allocate(loader *from, size_t count, size_t size);

/* A matrix whose rows are `parts` runs of `columns`, with each run padded to whole vectors. */
const float *ep_padded(loader *from, const char *name, size_t rows, size_t parts, size_t columns);

/* A layer without its weights, with a copy of the terms. */
layer ep_layer(loader *from, const term *terms, size_t term_count, size_t output, size_t output_stride);

/* Each of these also reserves its part of the state and of the scratch. */
void ep_load_front_end(loader *from);
void ep_load_network(loader *from);

/* The `columns` of evidence, as panels that write from `output` on. */
void ep_load_templates(loader *from, size_t columns, size_t output);

/* The offset of `count` more floats in an array of `*size`. */
static inline size_t reserve(size_t *size, size_t count) {
    size_t offset = *size;
    *size += round_up(count, LINE);
    return offset;
}

#endif
