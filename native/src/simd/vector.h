/* All that differs between instruction sets: the width of a vector, the tile that fills the registers, and three
 * operations. The other files of this folder are compiled once for each set, which the including file names.
 */
#ifndef EDGEPITCH_VECTOR_H
#define EDGEPITCH_VECTOR_H

#include <math.h>
#include <stddef.h>
#include <stdint.h>

#if defined(FOR_AVX512)
#include <immintrin.h>
#define LANES 16
#define TARGET __attribute__((target("avx512f,fma")))
enum { TILE_ROWS = 8, TILE_VECTORS = 2 };
#define FUSED _mm512_fmadd_ps
#define MAXIMUM _mm512_max_ps
#define ROOT _mm512_sqrt_ps

#elif defined(FOR_AVX2)
#include <immintrin.h>
#define LANES 8
#define TARGET __attribute__((target("avx2,fma")))
enum { TILE_ROWS = 4, TILE_VECTORS = 3 };
#define FUSED _mm256_fmadd_ps
#define MAXIMUM _mm256_max_ps
#define ROOT _mm256_sqrt_ps

#elif defined(FOR_NEON)
#include <arm_neon.h>
#define LANES 4
#define TARGET
/* 18 sums, 6 weights and 3 inputs fit in the 32 registers. With a fourth row, GCC spills sums in the inner loop. */
enum { TILE_ROWS = 3, TILE_VECTORS = 6 };
#define FUSED(a, b, c) vfmaq_f32(c, a, b)
#define MAXIMUM vmaxq_f32
#define ROOT vsqrtq_f32

#else
#ifdef PORTABLE_LANES /* the tests set 16, to try the widest layout on any CPU */
#define LANES PORTABLE_LANES
#else
#define LANES 4
#endif
#define TARGET
enum { TILE_ROWS = LANES == 16 ? 8 : 4, TILE_VECTORS = 2 };
#endif

#define SIMD static TARGET __attribute__((unused))
#define SIMD_INLINE static inline TARGET __attribute__((always_inline, unused))
/* Arrays of vectors stay in registers only if their loops vanish. */
#define UNROLLED _Pragma("GCC unroll 16")

typedef float vector __attribute__((vector_size(4 * LANES)));
typedef float unaligned_vector __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef uint32_t vector_bits __attribute__((vector_size(4 * LANES)));

SIMD_INLINE vector load(const float *from) { return *(const unaligned_vector *)from; }
SIMD_INLINE void store(float *to, vector value) { *(unaligned_vector *)to = value; }
SIMD_INLINE vector splat(float value) { return value - (vector){0}; }

#ifdef FUSED
SIMD_INLINE vector fused(vector a, vector b, vector c) { return FUSED(a, b, c); }
SIMD_INLINE vector maximum(vector a, vector b) { return MAXIMUM(a, b); }
SIMD_INLINE vector root(vector x) { return ROOT(x); }
#else
SIMD_INLINE vector fused(vector a, vector b, vector c) { return a * b + c; }

SIMD_INLINE vector maximum(vector a, vector b) {
    vector_bits first = (vector_bits)(a > b);
    return (vector)(((vector_bits)a & first) | ((vector_bits)b & ~first));
}

SIMD_INLINE vector root(vector x) {
    for (int lane = 0; lane < LANES; lane++) {
        x[lane] = sqrtf(x[lane]);
    }
    return x;
}
#endif

SIMD_INLINE float sum_of_lanes(vector x) {
    float sum = 0;
    for (int lane = 0; lane < LANES; lane++) {
        sum += x[lane];
    }
    return sum;
}

/* e^x = 2^n e^r, with a whole n and a small r. Its relative error is under 3e-7. */
SIMD_INLINE vector exponential(vector x) {
    const float rounder = 0x1.8p23F; /* a sum with this has no fraction, and holds n in its low bits */
    x = -maximum(-maximum(x, splat(-87)), splat(-87));
    vector rounded = fused(x, splat(1.44269504F), splat(rounder));
    vector n = rounded - rounder;
    vector r = fused(n, splat(2.12194440e-4F), fused(n, splat(-0.693359375F), x)); /* ln 2, in two parts */
    vector series = splat(1.0F / 720);
    const float coefficients[] = {1.0F / 120, 1.0F / 24, 1.0F / 6, 0.5F, 1, 1};
    UNROLLED for (int power = 0; power < 6; power++) { series = fused(series, r, splat(coefficients[power])); }
    return (vector)((vector_bits)series + ((vector_bits)rounded << 23));
}

SIMD_INLINE vector sigmoid(vector x) { return 1 / (1 + exponential(-x)); }
SIMD_INLINE vector hyperbolic_tangent(vector x) { return 2 * sigmoid(x + x) - 1; }

#endif
