/* Telling mains hum from a note, as edgepitch/inference/hum.py does. */
#ifndef EDGEPITCH_HUM_H
#define EDGEPITCH_HUM_H

#include "network.h"

enum { HUM_NEEDED = 50 };
static const float FAINT = 6.3095734e-5F, LIKE_CENTS = 20, HUM_CENTS = 40;

/* A bit for each estimate of the frame just heard, set if its hop of samples is faint. */
SIMD uint32_t find_faint(const edgepitch_model *model, const float *state) {
    const float *samples = state + model->front_end.samples + model->window - model->info.delay;
    size_t hop = (size_t)model->info.hop;
    uint32_t faint = 0;
    for (size_t estimate = 0; estimate < model->estimates; estimate++, samples += hop) {
        vector squares = splat(0);
        size_t at = 0;
        for (; at + LANES <= hop; at += LANES) {
            squares = fused(load(samples + at), load(samples + at), squares);
        }
        for (; at < hop; at++) {
            squares[0] += samples[at] * samples[at];
        }
        faint |= (uint32_t)(sum_of_lanes(squares) < FAINT * (float)hop) << estimate;
    }
    return faint;
}

SIMD float cents_from_mains(float hz) {
    float nearest = hz < 54.8F ? 50.0F : hz < 77.5F ? 60.0F : hz < 109.5F ? 100.0F : 120.0F;
    return 1200 * fabsf(log2f(hz / nearest));
}

/* Notes a stream's next estimate, and says whether it is hum. */
SIMD bool is_hum(const edgepitch_model *model, const frame *one, size_t estimate, float hz) {
    progress *heard = (progress *)one->state;
    uint8_t *oldest = &heard->like_hum[(one->number * model->estimates + estimate) % HUM_REMEMBERED];
    float cents = one->faint >> estimate & 1 ? cents_from_mains(hz) : INFINITY;
    heard->like_hum_count -= *oldest;
    *oldest = cents < LIKE_CENTS;
    heard->like_hum_count += *oldest;
    return cents < HUM_CENTS && heard->like_hum_count >= HUM_NEEDED;
}

#endif
