/* All that depends on the processor, outside the vectors themselves. */
#include <stdlib.h>
#include <string.h>

#include "isa.h"
#include "model.h"

extern const kernel ep_avx512, ep_avx2, ep_neon, ep_portable;

/* The number of steps above portable C, or -1 for an unknown name. */
static int rank(const char *name) {
    if (!name || !*name || strcmp(name, "avx512") == 0) {
        return 2;
    }
    if (strcmp(name, "avx2") == 0 || strcmp(name, "neon") == 0) {
        return 1;
    }
    return strcmp(name, "portable") == 0 ? 0 : -1;
}

const kernel *const *ep_kernels(void) {
#if defined(__x86_64__)
    static const kernel *const kernels[] = {&ep_avx512, &ep_avx2, &ep_portable, NULL};
    int best = has_avx2() ? 1 + (__builtin_cpu_supports("avx512f") != 0) : 0;
#elif defined(__aarch64__)
    static const kernel *const kernels[] = {&ep_neon, &ep_portable, NULL};
    int best = 1;
#else
    static const kernel *const kernels[] = {&ep_portable, NULL};
    int best = 0;
#endif
    size_t portable = sizeof kernels / sizeof kernels[0] - 2;
    int allowed = rank(getenv("EDGEPITCH_ISA"));
    return allowed < 0 ? NULL : &kernels[portable - (size_t)(allowed < best ? allowed : best)];
}

void ep_run(const call *request) {
    float_mode callers = flush_denormals();
    request->model->kernel->run(request);
    set_float_mode(callers);
}
