#include "../model.h"

#if defined(__x86_64__)
#define FOR_AVX2
#include "kernel.h"

const kernel ep_avx2 = KERNEL("avx2");
#endif
