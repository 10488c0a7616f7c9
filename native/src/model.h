/* A model as the kernel holds it, and the call that runs one.
 *
 * A call works in three arrays of floats, and the model names places in them by their offsets:
 * - a stream's `state` holds all that it remembers, and starts as zeros;
 * - a `record` holds one frame's results, layer by layer;
 * - the `scratch` is for whichever layer is running.
 *
 * A map is [positions][channels]. Whatever a layer writes is padded with zeros to a whole number of vectors.
 */
#ifndef EDGEPITCH_MODEL_H
#define EDGEPITCH_MODEL_H

#include <stdint.h>

#include "edgepitch.h"

enum {
    /* Frames that go through each layer together, so that its weights are fetched once for all of them. */
    PASS_FRAMES = 8,
    /* Floats in the widest vector, and in a cache line. */
    LINE = 16,
    MOST_WINDOWS = 16,
    MOST_BLOCKS = 64,
    MOST_TERMS = 16,
    /* The two levels that follow the spectra. */
    LEVELS = 2,
    /* A window's samples are dealt out to this many phases. */
    RADIX = 16,
    /* The halving filter makes half this many samples from twice this many. */
    HALVING = 32,
    /* Winograd's F(4, 3) turns 6 positions into 4, with 6 products where a convolution takes 12. */
    SPAN = 6,
    YIELD = 4,
    TAPS = 3,
    /* The estimates that the rule for hum looks back over. */
    HUM_REMEMBERED = 80
};

/* A stretch of a product's inner dimension. Value i of row r is at offset + r * stride + i * step. */
typedef struct {
    size_t offset, stride, depth, step;
} term;

/* outputs = bias + inputs x weights, where the terms say which inputs meet the rows of the weights in turn. */
typedef struct {
    const term *terms;
    size_t term_count;
    const float *weights; /* [the terms' depths][columns] */
    size_t columns;
    const float *bias; /* NULL for none */
    size_t bias_stride;
    size_t output, output_stride;
    bool rectified;
} layer;

typedef struct {
    size_t samples, length; /* where it starts in the state */
    const float *taper;
    size_t columns; /* bins of each phase's DFT, padded */
    layer dft;
    const float *twiddles; /* shaped as its results */
    size_t powers;         /* in the scratch */
} window;

typedef struct {
    size_t samples, halved; /* in the state: the frame, and the same at half the rate */
    layer halving;
    window windows[MOST_WINDOWS];
    size_t window_count, bins;
    const uint32_t *places; /* in the scratch, of the power of each bin that is kept */
    size_t dc, tapered;     /* in the scratch */
    double release[LEVELS];
} front_end;

/* A convolution over TAPS positions `spread` apart, of this frame and the one `delay` before it. */
typedef struct {
    size_t delay, spread, tiles;
    const float *weights; /* [SPAN][2 * channels][width], in Winograd's form */
    const float *bias;
    size_t ring; /* in the state: delay + 1 maps in Winograd's form, each [SPAN][tiles][width] */
} block;

enum { INPUT_GATE, FORGET_GATE, CANDIDATE, OUTPUT_GATE, GATES };

typedef struct {
    layer read, input, recurrent, scale, shift, gain;
    size_t width;        /* of the hidden state */
    size_t hidden, cell; /* in the state */
    size_t recalled;     /* in a record */
} memory;

/* The start of a state. */
typedef struct {
    uint64_t blocks;
    double peaks[LEVELS];
    uint8_t like_hum[HUM_REMEMBERED]; /* a ring */
    uint64_t like_hum_count;
} progress;

/* `blocks` whole blocks of samples for each of `streams`. Each block gives `estimates`, `lag` blocks late. */
typedef struct {
    const edgepitch_model *model;
    size_t streams, blocks;
    const size_t *rows; /* which of the states is each stream's; NULL for the first ones */
    const float *audio; /* [streams][blocks * block] */
    float *states;      /* [rows][state_size] */
    float *workspace;   /* [workspace_size], zeros at first */
    float *frequency;   /* [streams][blocks * estimates] */
    float *confidence;  /* the same */
    float *scores;      /* NULL, or [streams][blocks * estimates][score_width] */
    bool keeps_hum;
} call;

/* The kernel, as compiled for one instruction set. */
typedef struct {
    const char *name;
    size_t lanes, panel; /* floats in a vector, and in the width of a tile */
    void (*run)(const call *);
} kernel;

struct edgepitch_model {
    edgepitch_info info;
    const kernel *kernel;
    size_t block, window, estimates, lag;
    size_t positions, group, candidates, radius, score_width;
    float first_hz, cents;
    bool drops_hum;
    size_t channels, width;

    front_end front_end;
    const layer *templates; /* one sparse matrix, as panels that skip their rows of zeros */
    size_t panels;
    layer stem;
    block blocks[MOST_BLOCKS];
    size_t early_blocks, block_count;
    memory memory;
    layer head, clues, voicing;

    size_t features, map, strongest, logits, certainty; /* in a record */
    size_t products, zeros, discarded;                  /* in the scratch */
    size_t state_size, record_size, scratch_size, workspace_size;
    struct allocation *allocations;
};

static inline size_t round_up(size_t count, size_t multiple) { return (count + multiple - 1) / multiple * multiple; }

/* How many of Winograd's tiles cover the positions. */
static inline size_t tile_count(size_t positions, size_t spread) {
    size_t rest = positions % (YIELD * spread);
    return positions / (YIELD * spread) * spread + (rest < spread ? rest : spread);
}

/* Runs a call with denormals flushed to zero, which would otherwise slow fading sound many times over. */
void ep_run(const call *request);

/* Whether no sample is beyond the limit on either side, or NaN. */
bool ep_within(const float *samples, size_t count, float limit);

/* The kernels that this CPU and EDGEPITCH_ISA allow, fastest first and ended by NULL; or NULL for an unknown name. */
const kernel *const *ep_kernels(void);

#endif
