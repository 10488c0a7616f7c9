/* The fixed templates, from one run of features for each column to panels of the width of a tile.
 *
 * Neighbouring columns read nearly the same features. So a panel is dense but for whole rows, which its terms skip.
 */
#include <string.h>

#include "loader.h"

typedef struct {
    matrix runs, values;
    size_t next_value;
    size_t features;
    uint32_t *rows; /* for each feature, 0 if the panel skips it, or else 1 + its row there */
    term *terms;
} templates;

static size_t first_of(const templates *all, size_t column) { return ep_integer_at(all->runs, column, 0); }
static size_t length_of(const templates *all, size_t column) { return ep_integer_at(all->runs, column, 1); }

/* Numbers the rows that these columns use and joins neighbours into terms. Returns how many terms there are. */
static size_t find_terms(const edgepitch_model *model, templates *all, size_t first, size_t end, size_t *depth) {
    memset(all->rows, 0, all->features * sizeof(uint32_t));
    for (size_t column = first; column < end; column++) {
        uint32_t *run = all->rows + first_of(all, column);
        for (size_t left = length_of(all, column); left > 0; left--) {
            *run++ = 1;
        }
    }
    size_t count = 0;
    for (size_t feature = 0; feature < all->features; feature++) {
        if (all->rows[feature]) {
            if (feature == 0 || !all->rows[feature - 1]) {
                all->terms[count++] = (term){model->features + feature, model->record_size, 0, 1};
            }
            all->terms[count - 1].depth++;
            all->rows[feature] = (uint32_t)++ * depth;
        }
    }
    return count;
}

static layer load_panel(loader *from, templates *all, size_t first, size_t end, size_t output) {
    size_t depth = 0;
    size_t term_count = find_terms(from->model, all, first, end, &depth);
    layer panel = ep_layer(from, all->terms, term_count, output + first, from->model->record_size);
    panel.columns = round_up(end - first, from->model->kernel->lanes);
    float *weights = ep_allocate(from, depth * panel.columns, sizeof(float));
    for (size_t column = first; weights && column < end; column++) {
        const uint32_t *row = all->rows + first_of(all, column);
        for (size_t left = length_of(all, column); left > 0; left--) {
            weights[(*row++ - 1) * panel.columns + column - first] = ep_float_at(all->values, 0, all->next_value++);
        }
    }
    panel.weights = weights;
    return panel;
}

void ep_load_templates(loader *from, size_t columns, size_t output) {
    edgepitch_model *model = from->model;
    templates all = {.features = model->front_end.bins + LEVELS};
    all.runs = ep_integers(&from->file, "templates.runs", columns, 2);
    size_t values = 0;
    for (size_t column = 0; column < all.runs.rows; column++) {
        ep_expect(&from->file, (uint64_t)first_of(&all, column) + length_of(&all, column) <= all.features);
        values += length_of(&all, column);
    }
    all.values = ep_floats(&from->file, "templates.values", 1, values);

    size_t width = model->kernel->panel;
    model->panels = round_up(columns, width) / width;
    layer *panels = ep_allocate(from, model->panels, sizeof(layer));
    all.rows = ep_allocate(from, all.features, sizeof(uint32_t));
    all.terms = ep_allocate(from, all.features, sizeof(term));
    for (size_t first = 0; panels && all.rows && all.terms && first < columns; first += width) {
        panels[first / width] =
            load_panel(from, &all, first, first + width < columns ? first + width : columns, output);
    }
    model->templates = panels;
}
