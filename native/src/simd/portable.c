#include "kernel.h"

const kernel ep_portable = KERNEL("portable");
