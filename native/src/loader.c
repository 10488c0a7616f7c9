#include "loader.h"

#include "allocation.h"

bool ep_afford(loader *from, uint64_t bytes) {
    if (!ep_expect(&from->file, bytes <= from->budget)) {
        return false;
    }
    from->budget -= (size_t)bytes;
    return true;
}

void *ep_allocate(loader *from, size_t count, size_t size) {
    if (!ep_afford(from, (uint64_t)count * size)) {
        return NULL;
    }
    void *zeros = ep_zeros(&from->model->allocations, count * size);
    if (!zeros) {
        from->file.status = EDGEPITCH_OUT_OF_MEMORY;
    }
    return zeros;
}

const float *ep_padded(loader *from, const char *name, size_t rows, size_t parts, size_t columns) {
    matrix stored = ep_floats(&from->file, name, rows, parts * columns);
    size_t width = round_up(columns, from->model->kernel->lanes);
    float *padded = ep_allocate(from, stored.rows * parts, width * sizeof(float));
    for (size_t run = 0; padded && run < rows * parts; run++) {
        ep_read_floats(stored, run * columns, columns, padded + run * width);
    }
    return padded;
}

layer ep_layer(loader *from, const term *terms, size_t term_count, size_t output, size_t output_stride) {
    term *kept = ep_allocate(from, term_count, sizeof(term));
    for (size_t index = 0; kept && index < term_count; index++) {
        kept[index] = terms[index];
    }
    return (layer){.terms = kept, .term_count = term_count, .output = output, .output_stride = output_stride};
}
