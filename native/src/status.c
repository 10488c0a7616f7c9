#include "edgepitch.h"

const char *edgepitch_status_text(edgepitch_status status) {
    switch (status) {
    case EDGEPITCH_OK:
        return "All is well.";
    case EDGEPITCH_NULL_ARGUMENT:
        return "An argument is NULL. Check that the model and the stream were opened.";
    case EDGEPITCH_OUT_OF_MEMORY:
        return "There is too little memory. Close some streams, or use a smaller model.";
    case EDGEPITCH_UNREADABLE_FILE:
        return "The file cannot be read. Check its path and its permissions.";
    case EDGEPITCH_NOT_WEIGHTS:
        return "This is not a file of weights. Give the .weights file that `edgepitch export` wrote.";
    case EDGEPITCH_NEWER_WEIGHTS:
        return "The weights were written by a later release. Upgrade edgepitch.";
    case EDGEPITCH_DAMAGED_WEIGHTS:
        return "The weights are damaged, or beyond the kernel's limits. Copy the file again, or export it again.";
    case EDGEPITCH_FAILED_CHECK:
        return "The kernel does not give the answer stored with the weights. Export the model again; if that does "
               "not help, build the kernel with another compiler.";
    case EDGEPITCH_UNKNOWN_ISA:
        return "EDGEPITCH_ISA names no instruction set. Unset it, or choose avx512, avx2, neon or portable.";
    case EDGEPITCH_BAD_SAMPLES:
        return "A sample is NaN, infinite or huge. Give 32-bit floats, with full scale at 1.";
    case EDGEPITCH_TOO_LITTLE_ROOM:
        return "The frames do not fit. Make room for edgepitch_model_capacity() of them.";
    }
    return "The status is unknown.";
}
