/* Asking the processor what it has, and setting how it treats denormals. */
#ifndef EDGEPITCH_ISA_H
#define EDGEPITCH_ISA_H

#include <stdbool.h>
#include <stdint.h>

typedef uint64_t float_mode;

#if defined(__x86_64__)
enum { FLUSH_TO_ZERO = 0x8040 }; /* results and operands */
static inline float_mode get_float_mode(void) { return __builtin_ia32_stmxcsr(); }
static inline void set_float_mode(float_mode mode) { __builtin_ia32_ldmxcsr((unsigned)mode); }
static inline bool has_avx2(void) { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }
#elif defined(__aarch64__)
enum { FLUSH_TO_ZERO = 1 << 24 };
static inline float_mode get_float_mode(void) {
    float_mode mode = 0;
    __asm__ volatile("mrs %0, fpcr" : "=r"(mode));
    return mode;
}
static inline void set_float_mode(float_mode mode) { __asm__ volatile("msr fpcr, %0" : : "r"(mode) : "memory"); }
#else
enum { FLUSH_TO_ZERO = 0 };
static inline float_mode get_float_mode(void) { return 0; }
static inline void set_float_mode(float_mode mode) { (void)mode; }
#endif

/* Returns the mode to restore. */
static inline float_mode flush_denormals(void) {
    float_mode before = get_float_mode();
    set_float_mode(before | FLUSH_TO_ZERO);
    return before;
}

#endif
