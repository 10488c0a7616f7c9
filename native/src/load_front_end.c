/* The tables of simd/spectra.h. */
#include <math.h>

#include "loader.h"

enum { LONGEST_FRAME = 4096 };
/* The columns of the matrix "windows". */
enum { IS_HALVED, START, LENGTH, FIRST_BIN, BINS, WINDOW_FIELDS };

/* The angle of a DFT's kernel, a fraction of a turn backwards. */
static double angle(size_t numerator, size_t denominator) {
    return -2 * 3.14159265358979323846 * (double)(numerator % denominator) / (double)denominator;
}

/* [rows][real, imaginary][columns] of the kernel of a DFT of this length. */
static const float *rotations(loader *from, size_t rows, size_t columns, size_t length) {
    float *table = ep_allocate(from, rows * 2 * columns, sizeof(float));
    for (size_t row = 0; table && row < rows; row++) {
        for (size_t column = 0; column < columns; column++) {
            table[2 * row * columns + column] = (float)cos(angle(row * column, length));
            table[(2 * row + 1) * columns + column] = (float)sin(angle(row * column, length));
        }
    }
    return table;
}

/* The tables that depend on the window's length alone. */
static void plan_dft(loader *from, window *planned) {
    size_t length = planned->length;
    size_t depth = length / RADIX;
    size_t columns = planned->columns = round_up(depth / 2 + 1, from->model->kernel->lanes);
    term phase = {0, 1, depth, RADIX};
    planned->dft = ep_layer(from, &phase, 1, reserve(&from->model->scratch_size, 2 * columns * RADIX), 2 * columns);
    planned->dft.columns = 2 * columns;
    float *taper = ep_allocate(from, length, sizeof(float));
    planned->taper = taper;
    for (size_t at = 0; taper && at < length; at++) { /* a periodic Hann window, over its length */
        taper[at] = (float)((0.5 - 0.5 * cos(angle(at, length))) / (double)length);
    }
    planned->dft.weights = rotations(from, depth, columns, depth);
    planned->twiddles = rotations(from, RADIX, columns, length);
}

/* Bin k is in row k / depth and column k % depth. A column that was left out mirrors one that is there. */
static size_t place_of(const window *of, size_t bin) {
    size_t depth = of->length / RADIX;
    size_t kept = bin % depth <= depth / 2 ? bin : of->length - bin;
    return of->powers + kept / depth * of->columns + kept % depth;
}

static void load_windows(loader *from, front_end *front) {
    matrix table = ep_integers(&from->file, "windows", ANY, WINDOW_FIELDS);
    uint32_t *places = ep_allocate(from, table.rows, (from->model->window / 2 + 1) * sizeof(uint32_t));
    front->places = places;
    for (size_t index = 0; places && index < table.rows; index++) {
        bool halved = ep_integer_at(table, index, IS_HALVED);
        uint64_t start = ep_integer_at(table, index, START);
        size_t length = ep_integer_at(table, index, LENGTH);
        size_t first_bin = ep_integer_at(table, index, FIRST_BIN);
        uint64_t end_bin = (uint64_t)first_bin + ep_integer_at(table, index, BINS);
        bool inside = length >= RADIX && length % RADIX == 0 && start + length <= from->model->window / (1 + halved);
        if (!inside || index >= MOST_WINDOWS || end_bin > length / 2 + 1) {
            ep_expect(&from->file, false);
            return;
        }
        window *added = &front->windows[front->window_count++];
        if (index > 0 && added[-1].length == length) {
            *added = added[-1];
        } else {
            added->length = length;
            plan_dft(from, added);
        }
        added->samples = (halved ? front->halved : front->samples) + (size_t)start;
        added->powers = reserve(&from->model->scratch_size, RADIX * added->columns);
        front->dc = halved ? added->powers : front->dc;
        for (size_t bin = first_bin; bin < end_bin; bin++) {
            places[front->bins++] = (uint32_t)place_of(added, bin);
        }
    }
}

static void load_framing(loader *from, edgepitch_model *model) {
    weights_file *file = &from->file;
    size_t hop = ep_integer(file, "hop", 1, LONGEST_FRAME);
    size_t ahead = ep_integer(file, "delay", 1, LONGEST_FRAME);
    model->estimates = ep_integer(file, "estimates", 1, LINE);
    model->block = hop * model->estimates;
    model->window = ep_integer(file, "window", model->block + HALVING, LONGEST_FRAME);
    model->lag = ahead / model->block - 1;
    ep_expect(file, model->block % HALVING == 0 && model->window % 2 == 0);
    ep_expect(file, ahead % model->block == 0 && ahead <= model->window);
    model->info.sample_rate = (int)ep_integer(file, "sample_rate", 1000, 768000);
    model->info.hop = (int)hop;
    model->info.delay = (int)ahead;
}

void ep_load_front_end(loader *from) {
    edgepitch_model *model = from->model;
    front_end *front = &model->front_end;
    load_framing(from, model);
    front->samples = reserve(&model->state_size, model->window);
    front->halved = reserve(&model->state_size, model->window / 2);

    size_t kept = model->window - model->block;
    term blocks = {front->samples + kept - HALVING, HALVING, (size_t)2 * HALVING, 1};
    front->halving = ep_layer(from, &blocks, 1, front->halved + kept / 2, HALVING / 2);
    front->halving.weights = ep_padded(from, "halving", blocks.depth, 1, HALVING / 2);
    front->halving.columns = HALVING / 2;

    load_windows(from, front);
    front->tapered = reserve(&model->scratch_size, model->window);

    front->release[0] = pow(10, -ep_float(&from->file, "recent_release_db", 0, 100) / 10.0);
    front->release[1] = pow(10, -ep_float(&from->file, "lasting_release_db", 0, 100) / 10.0);
}
