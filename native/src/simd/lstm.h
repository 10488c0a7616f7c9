#ifndef EDGEPITCH_LSTM_H
#define EDGEPITCH_LSTM_H

#include "../model.h"
#include "vector.h"

/* One step of an LSTM, from its gates' sums [GATES][width], which it replaces by their activations. */
SIMD void advance_lstm(size_t width, float *gates, const float *cell, float *next_cell, float *hidden) {
    for (size_t at = 0; at < width; at += LANES) {
        vector open[GATES];
        UNROLLED for (size_t gate = 0; gate < GATES; gate++) {
            vector sum = load(gates + gate * width + at);
            open[gate] = gate == CANDIDATE ? hyperbolic_tangent(sum) : sigmoid(sum);
            store(gates + gate * width + at, open[gate]);
        }
        vector kept = fused(open[FORGET_GATE], load(cell + at), open[INPUT_GATE] * open[CANDIDATE]);
        store(next_cell + at, kept);
        store(hidden + at, open[OUTPUT_GATE] * hyperbolic_tangent(kept));
    }
}

#endif
