/* The front end, as edgepitch/frontends/two_rate_spectra.py defines it: compressed spectra, and two levels.
 *
 * The windows' lengths are not powers of two, and one frame is too little to vectorise a library's FFT across. So each
 * DFT is split once, as Cooley and Tukey do: a matrix product takes the awkward factor, and FFTs of RADIX points, one
 * in each lane, take the rest.
 */
#ifndef EDGEPITCH_SPECTRA_H
#define EDGEPITCH_SPECTRA_H

#include <string.h>

#include "product.h"

static const double LOWEST_LEVEL = 1e-6, SILENCE = 1e-24, DC_LEAK = 1e-6;

/* Moves the frame, and its copy at half the rate, on by one block. */
SIMD void hear(const edgepitch_model *model, const float *samples, float *state) {
    const front_end *front = &model->front_end;
    size_t kept = model->window - model->block;
    memmove(state + front->samples, state + front->samples + model->block, kept * sizeof(float));
    memcpy(state + front->samples + kept, samples, model->block * sizeof(float));
    memmove(state + front->halved, state + front->halved + model->block / 2, kept / 2 * sizeof(float));
    multiply(&front->halving, state, state, model->block / HALVING);
}

/* A real DFT of each of the window's RADIX phases, to [RADIX][real, imaginary][columns]. */
SIMD void transform_phases(const front_end *front, const window *of, const float *state, float *scratch) {
    float *tapered = scratch + front->tapered;
    for (size_t at = 0; at < of->length; at += LANES) {
        store(tapered + at, load(state + of->samples + at) * load(of->taper + at));
    }
    multiply(&of->dft, tapered, scratch, RADIX);
}

typedef struct {
    vector real, imaginary;
} complex_vector;

SIMD_INLINE complex_vector times(complex_vector z, vector cosine, vector sine) {
    return (complex_vector){fused(z.real, cosine, -z.imaginary * sine), fused(z.real, sine, z.imaginary * cosine)};
}

/* A DFT of four points that lie `stride` apart, in place. */
SIMD_INLINE void dft4(complex_vector *z, size_t stride) {
    complex_vector a = z[0];
    complex_vector b = z[stride];
    complex_vector c = z[2 * stride];
    complex_vector d = z[3 * stride];
    complex_vector even = {a.real + c.real, a.imaginary + c.imaginary};
    complex_vector odd = {b.real + d.real, b.imaginary + d.imaginary};
    complex_vector across = {a.real - c.real, a.imaginary - c.imaginary};
    complex_vector turned = {b.imaginary - d.imaginary, d.real - b.real}; /* (b - d) / i */
    z[0] = (complex_vector){even.real + odd.real, even.imaginary + odd.imaginary};
    z[stride] = (complex_vector){across.real + turned.real, across.imaginary + turned.imaginary};
    z[2 * stride] = (complex_vector){even.real - odd.real, even.imaginary - odd.imaginary};
    z[3 * stride] = (complex_vector){across.real - turned.real, across.imaginary - turned.imaginary};
}

/* Joins the phases of some columns by an FFT of 4 by 4 points, and gives the squared magnitudes, [RADIX][columns]. */
SIMD void join_phases(const float *phases, const float *twiddles, size_t columns, float *powers) {
    static const float cosines[] = {
        1,  0.92387953F,  0.70710678F,  0.38268343F,  0, -0.38268343F, -0.70710678F, -0.92387953F,
        -1, -0.92387953F, -0.70710678F, -0.38268343F, 0, 0.38268343F};
    complex_vector z[RADIX];
    UNROLLED for (size_t n = 0; n < RADIX; n++, phases += 2 * columns, twiddles += 2 * columns) {
        z[n] = times((complex_vector){load(phases), load(phases + columns)}, load(twiddles), load(twiddles + columns));
    }
    UNROLLED for (size_t n = 0; n < 4; n++) { dft4(z + n, 4); }
    UNROLLED for (size_t k = 0; k < 4; k++) {
        UNROLLED for (size_t n = 1; k > 0 && n < 4; n++) { /* -sin is cos a quarter turn on */
            z[4 * k + n] = times(z[4 * k + n], splat(cosines[k * n]), splat(cosines[k * n + 4]));
        }
        dft4(z + 4 * k, 1);
        UNROLLED for (size_t n = 0; n < 4; n++) {
            complex_vector bin = z[4 * k + n];
            store(powers + (k + 4 * n) * columns, fused(bin.real, bin.real, bin.imaginary * bin.imaginary));
        }
    }
}

/* Scales the powers by their recent peak and takes their fourth root. The levels follow them. */
SIMD void compress(const front_end *front, double dc_power, double *peaks, float *features) {
    vector sums = splat(0);
    for (size_t at = 0; at < front->bins; at += LANES) {
        sums += load(features + at);
    }
    double energy = sum_of_lanes(sums) + SILENCE;
    for (size_t peak = 0; peak < LEVELS; peak++) {
        peaks[peak] = fmax(peaks[peak] * front->release[peak], energy + DC_LEAK * dc_power);
    }
    vector gain = splat((float)(1 / peaks[0]));
    for (size_t at = 0; at < front->bins; at += LANES) {
        store(features + at, root(root(load(features + at) * gain)));
    }
    features[front->bins] = log10f((float)fmax(energy / peaks[1], LOWEST_LEVEL)) / 4;
    features[front->bins + 1] = log10f((float)fmax(peaks[0] / peaks[1], LOWEST_LEVEL)) / 4;
}

SIMD void find_features(const front_end *front, float *state, float *scratch, float *features) {
    for (const window *one = front->windows; one < front->windows + front->window_count; one++) {
        transform_phases(front, one, state, scratch);
        for (size_t at = 0; at < one->columns; at += LANES) {
            join_phases(scratch + one->dft.output + at, one->twiddles + at, one->columns, scratch + one->powers + at);
        }
    }
    for (size_t bin = 0; bin < front->bins; bin++) {
        features[bin] = scratch[front->places[bin]];
    }
    features[front->bins] = features[front->bins + 1] = 0; /* they share the last bins' vector */
    compress(front, scratch[front->dc], ((progress *)state)->peaks, features);
}

#endif
