#include "../model.h"

#if defined(__aarch64__)
#define FOR_NEON
#include "kernel.h"

const kernel ep_neon = KERNEL("neon");
#endif
