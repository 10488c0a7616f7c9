/* Memory that is taken piece by piece, and freed all at once. */
#ifndef EDGEPITCH_ALLOCATION_H
#define EDGEPITCH_ALLOCATION_H

#include <stdint.h>
#include <stdlib.h>

typedef struct allocation {
    struct allocation *previous;
} allocation;

/* Zeros that start on a cache line, or NULL. They join the list. */
static inline void *ep_zeros(allocation **list, size_t size) {
    enum { ALIGNMENT = 64 };
    allocation *added = calloc(1, sizeof(allocation) + ALIGNMENT + size);
    if (!added) {
        return NULL;
    }
    added->previous = *list;
    *list = added;
    char *start = (char *)(added + 1);
    return start + -(uintptr_t)start % ALIGNMENT;
}

static inline void ep_free_all(allocation *list) {
    while (list) {
        allocation *previous = list->previous;
        free(list);
        list = previous;
    }
}

#endif
