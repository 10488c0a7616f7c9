/* The layers of simd/network.h: what each one reads, and where it writes. */
#include <stdio.h>

#include "loader.h"

enum { MOST_UNITS = 1024, MOST_POSITIONS = 256, MOST_GROUP = 12, MOST_TAPS = 64, MOST_FRAMES = 64, NAME_SIZE = 64 };

/* The sizes that only loading needs, and where in a record each layer writes. */
typedef struct {
    size_t kinds, taps, combs, overview, memory, clues;
} sizes;

typedef struct {
    size_t bands, combs, overview, end, heard, gates, scale, shift, gain, head, clues, voicing;
} places;

static size_t padded(const edgepitch_model *model, size_t count) { return round_up(count, model->kernel->lanes); }

static sizes load_sizes(weights_file *file, edgepitch_model *model) {
    model->positions = ep_integer(file, "positions", 1, MOST_POSITIONS);
    model->group = ep_integer(file, "group", 1, MOST_GROUP);
    model->channels = ep_integer(file, "channels", model->group, MOST_UNITS);
    model->width = padded(model, model->channels);
    model->candidates = model->positions * model->group;
    model->score_width = 2 * model->candidates + 1;
    model->radius = ep_integer(file, "radius", 0, model->candidates);
    model->first_hz = ep_float(file, "first_hz", 0.1F, 1e5F);
    model->cents = ep_float(file, "cents", 0.01F, 1200);
    model->drops_hum = ep_integer(file, "drops_hum", 0, 1);
    model->info.threshold = ep_float(file, "threshold", 0, 1);
    return (sizes){
        .kinds = ep_integer(file, "band_kinds", 1, MOST_TAPS),
        .taps = ep_integer(file, "band_taps", 1, MOST_TAPS),
        .combs = ep_integer(file, "combs", 1, MOST_TERMS - 1),
        .overview = ep_integer(file, "overview", 1, MOST_UNITS),
        .memory = ep_integer(file, "memory", 1, MOST_UNITS),
        .clues = ep_integer(file, "clues", 1, MOST_UNITS),
    };
}

static places lay_out_record(edgepitch_model *model, sizes size) {
    size_t *record = &model->record_size;
    places at;
    model->features = reserve(record, model->front_end.bins + LEVELS);
    at.bands = *record;
    at.combs = at.bands + (model->positions + size.taps - 1) * size.kinds;
    at.overview = at.combs + size.combs * model->candidates;
    at.end = at.overview + size.overview;
    reserve(record, at.end - at.bands);
    model->map = reserve(record, model->positions * model->width);
    model->strongest = reserve(record, model->width);
    at.heard = reserve(record, size.memory);
    at.gates = reserve(record, GATES * padded(model, size.memory));
    model->memory.recalled = reserve(record, size.memory);
    at.scale = reserve(record, model->width);
    at.shift = reserve(record, model->width);
    at.gain = reserve(record, model->positions);
    at.head = reserve(record, model->positions * padded(model, 2 * model->estimates * model->group));
    model->logits = reserve(record, model->estimates * round_up(model->candidates, LINE));
    model->certainty = reserve(record, model->estimates);
    at.clues = reserve(record, size.clues);
    at.voicing = reserve(record, model->estimates);
    return at;
}

/* Gives a layer its weights, for `parts` runs of `columns`, and `bias_rows` of bias. */
static layer weighted(loader *from, layer bare, const char *name, size_t parts, size_t columns, size_t bias_rows) {
    size_t depth = 0;
    for (size_t index = 0; bare.terms && index < bare.term_count; index++) {
        depth += bare.terms[index].depth;
    }
    char full_name[NAME_SIZE];
    (void)snprintf(full_name, sizeof full_name, "%s.weights", name);
    bare.weights = ep_padded(from, full_name, depth, parts, columns);
    (void)snprintf(full_name, sizeof full_name, "%s.bias", name);
    bare.bias = bias_rows ? ep_padded(from, full_name, bias_rows, parts, columns) : NULL;
    bare.columns = parts * padded(from->model, columns);
    bare.bias_stride = bias_rows > 1 ? bare.columns : 0;
    return bare;
}

/* `count` values of each frame's record. */
static term values(const loader *from, size_t offset, size_t count) {
    return (term){offset, from->model->record_size, count, 1};
}

/* A layer with a row for each frame. */
static layer dense(loader *from, const char *name, const term *terms, size_t term_count, size_t output,
                   size_t columns) {
    return weighted(from, ep_layer(from, terms, term_count, output, from->model->record_size), name, 1, columns, 1);
}

static void load_stem(loader *from, sizes size, places at) {
    edgepitch_model *model = from->model;
    term terms[MOST_TERMS] = {{at.bands, size.kinds, size.taps * size.kinds, 1}}; /* the rows overlap */
    for (size_t comb = 0; comb < size.combs; comb++) {
        terms[1 + comb] = (term){at.combs + comb * model->candidates, model->group, model->group, 1};
    }
    layer bare = ep_layer(from, terms, 1 + size.combs, model->map, model->width);
    model->stem = weighted(from, bare, "stem", 1, model->channels, model->positions);
    model->stem.rectified = true;
}

/* From [earlier, now][TAPS][channels][channels] to [SPAN][earlier, now][channels][width]. */
static const float *winograd_weights(loader *from, const char *name) {
    static const double points[SPAN][TAPS] = {{6, 0, 0}, {-4, -4, -4}, {-4, 4, -4}, {1, 2, 4}, {1, -2, 4}, {0, 0, 24}};
    size_t channels = from->model->channels;
    size_t width = from->model->width;
    matrix taps = ep_floats(&from->file, name, channels * 2 * TAPS, channels);
    float *weights = ep_allocate(from, channels * SPAN * 2, width * sizeof(float));
    for (size_t row = 0; weights && row < 2 * channels; row++) {
        size_t first_tap = row / channels * TAPS * channels + row % channels;
        for (size_t column = 0; column < channels; column++) {
            double tap[TAPS];
            for (size_t index = 0; index < TAPS; index++) {
                tap[index] = ep_float_at(taps, first_tap + index * channels, column) / 24.0;
            }
            for (size_t i = 0; i < SPAN; i++) {
                double sum = points[i][0] * tap[0] + points[i][1] * tap[1] + points[i][2] * tap[2];
                weights[(i * 2 * channels + row) * width + column] = (float)sum;
            }
        }
    }
    return weights;
}

static void load_blocks(loader *from) {
    edgepitch_model *model = from->model;
    matrix table = ep_integers(&from->file, "blocks", ANY, 2);
    for (size_t index = 0; index < table.rows; index++) {
        block added = {.delay = ep_integer_at(table, index, 0), .spread = ep_integer_at(table, index, 1)};
        bool usual = added.delay - 1 < MOST_FRAMES && added.spread - 1 < MOST_POSITIONS;
        if (!ep_expect(&from->file, usual && index < MOST_BLOCKS)) {
            return;
        }
        char name[NAME_SIZE];
        (void)snprintf(name, sizeof name, "block%zu.weights", index);
        added.weights = winograd_weights(from, name);
        (void)snprintf(name, sizeof name, "block%zu.bias", index);
        added.bias = ep_padded(from, name, 1, 1, model->channels);
        added.tiles = tile_count(model->positions, added.spread);
        size_t ring = (added.delay + 1) * SPAN * added.tiles * model->width;
        added.ring = ep_afford(from, ring * sizeof(float)) ? reserve(&model->state_size, ring) : 0;
        model->blocks[model->block_count++] = added;
    }
    model->early_blocks = ep_integer(&from->file, "early_blocks", 0, model->block_count - 1);
    model->products = reserve(&model->scratch_size, SPAN * model->positions * model->width);
    model->zeros = reserve(&model->scratch_size, model->width);
    model->discarded = reserve(&model->scratch_size, model->width);
}

static void load_memory(loader *from, sizes size, places at) {
    edgepitch_model *model = from->model;
    memory *into = &model->memory;
    into->width = padded(model, size.memory);
    into->hidden = reserve(&model->state_size, into->width);
    into->cell = reserve(&model->state_size, into->width);

    term summary[MOST_GROUP + 2] = {values(from, model->strongest, model->channels)};
    for (size_t member = 0; member < model->group; member++) { /* the first channels are each candidate's salience */
        summary[1 + member] = (term){model->map + member, model->record_size, model->positions, model->width};
    }
    summary[1 + model->group] = values(from, at.overview, size.overview);
    into->read = dense(from, "read", summary, model->group + 2, at.heard, size.memory);
    into->read.rectified = true;

    term heard = values(from, at.heard, size.memory);
    term hidden = values(from, 0, size.memory);
    layer input = ep_layer(from, &heard, 1, at.gates, model->record_size);
    into->input = weighted(from, input, "lstm.input", GATES, size.memory, 1);
    into->recurrent = weighted(from, ep_layer(from, &hidden, 1, 0, 0), "lstm.recurrent", GATES, size.memory, 0);

    term recalled = values(from, into->recalled, size.memory);
    into->scale = dense(from, "scale", &recalled, 1, at.scale, model->channels);
    into->shift = dense(from, "shift", &recalled, 1, at.shift, model->channels);
    into->gain = dense(from, "gain", &recalled, 1, at.gain, model->positions);
}

static void load_heads(loader *from, sizes size, places at) {
    edgepitch_model *model = from->model;
    size_t outputs = 2 * model->estimates * model->group;
    term map = {model->map, model->width, model->channels, 1};
    model->head = weighted(from, ep_layer(from, &map, 1, at.head, padded(model, outputs)), "head", 1, outputs, 1);

    term clues[] = {values(from, model->strongest, model->channels), values(from, model->memory.recalled, size.memory),
                    values(from, at.overview, size.overview), values(from, model->certainty, model->estimates)};
    model->clues = dense(from, "clues", clues, sizeof clues / sizeof clues[0], at.clues, size.clues);
    model->clues.rectified = true;
    term weighed = values(from, at.clues, size.clues);
    model->voicing = dense(from, "voicing", &weighed, 1, at.voicing, model->estimates);
}

void ep_load_network(loader *from) {
    sizes size = load_sizes(&from->file, from->model);
    places at = lay_out_record(from->model, size);
    ep_load_templates(from, at.end - at.bands, at.bands);
    load_stem(from, size, at);
    load_blocks(from);
    load_memory(from, size, at);
    load_heads(from, size, at);
}
