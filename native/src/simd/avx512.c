#include "../model.h"

#if defined(__x86_64__)
#define FOR_AVX512
#include "kernel.h"

const kernel ep_avx512 = KERNEL("avx512");
#endif
