/* edgepitch: pitch tracking with the combnet network, in C with no dependency but libc and libm.
 *
 * Open a model, open a stream on it, push samples as they arrive, and flush at the end:
 *
 *     edgepitch_model_load("combnet.weights", &model);
 *     edgepitch_stream_open(model, &stream);
 *     edgepitch_stream_push(stream, samples, count, frames, capacity, &written);    (again and again)
 *     edgepitch_stream_flush(stream, frames, capacity, &written);
 *
 * Threads may share a model. A stream serves one thread at a time. Pushing and flushing allocate nothing and take no
 * lock, so they may run in an audio callback. No function prints or exits.
 */
#ifndef EDGEPITCH_H
#define EDGEPITCH_H

#include <stdbool.h>
#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

#if defined(__GNUC__)
#define EDGEPITCH_API __attribute__((visibility("default")))
#else
#define EDGEPITCH_API
#endif

/* A call that fails has changed nothing. Later releases may add codes, so treat an unknown one as a failure. */
typedef enum edgepitch_status {
    EDGEPITCH_OK = 0,
    EDGEPITCH_NULL_ARGUMENT = 1,
    EDGEPITCH_OUT_OF_MEMORY = 2,
    EDGEPITCH_UNREADABLE_FILE = 3,
    EDGEPITCH_NOT_WEIGHTS = 4,
    EDGEPITCH_NEWER_WEIGHTS = 5,
    EDGEPITCH_DAMAGED_WEIGHTS = 6,
    EDGEPITCH_FAILED_CHECK = 7,
    EDGEPITCH_UNKNOWN_ISA = 8,
    EDGEPITCH_BAD_SAMPLES = 9,
    EDGEPITCH_TOO_LITTLE_ROOM = 10
} edgepitch_status;

typedef struct edgepitch_model edgepitch_model;
typedef struct edgepitch_stream edgepitch_stream;

/* The model owns this. Later releases may add fields at its end. */
typedef struct edgepitch_info {
    int sample_rate; /* of the samples to push, in hertz */
    int hop;         /* samples from one frame to the next */
    int delay;       /* the most samples past a frame's centre that are needed before it is given */
    float threshold; /* the confidence from which a frame is voiced */
    const char *isa; /* the instruction set in use: "avx512", "avx2", "neon" or "portable" */
    /* NULL, or a faster instruction set that was passed over because it gave a wrong answer. */
    const char *failed_isa;
} edgepitch_info;

typedef struct edgepitch_frame {
    double time;      /* of its centre, in seconds from the stream's first sample */
    float frequency;  /* the best guess in hertz, also where there is no pitch */
    float confidence; /* from 0 to 1 */
    bool voiced;      /* whether to believe the frequency */
} edgepitch_frame;

/* What went wrong and what to do about it, as a static string. */
EDGEPITCH_API const char *edgepitch_status_text(edgepitch_status status);

/* Opens a .weights file that `edgepitch export` wrote.
 *
 * It takes the fastest instruction set that reproduces an answer stored in the file. The environment variable
 * EDGEPITCH_ISA holds it to the set named, or a lesser one. */
EDGEPITCH_API edgepitch_status edgepitch_model_load(const char *path, edgepitch_model **model);

/* The same, from the file's content. The bytes need no alignment, and may be freed afterwards. */
EDGEPITCH_API edgepitch_status edgepitch_model_open(const void *bytes, size_t size, edgepitch_model **model);

/* Close the model's streams first. NULL is ignored. */
EDGEPITCH_API void edgepitch_model_close(edgepitch_model *model);

/* NULL for a NULL model. */
EDGEPITCH_API const edgepitch_info *edgepitch_model_info(const edgepitch_model *model);

/* A capacity that is enough for any push of up to `count` samples, and for a flush. 0 for a NULL model. */
EDGEPITCH_API size_t edgepitch_model_capacity(const edgepitch_model *model, size_t count);

EDGEPITCH_API edgepitch_status edgepitch_stream_open(const edgepitch_model *model, edgepitch_stream **stream);

/* NULL is ignored. */
EDGEPITCH_API void edgepitch_stream_close(edgepitch_stream *stream);

/* Faint mains hum is unvoiced, in a model that has that rule, unless this is set. NULL is ignored. */
EDGEPITCH_API void edgepitch_stream_keep_hum(edgepitch_stream *stream, bool keep);

/* Takes the next `count` mono samples, with full scale at 1, and writes the frames that are now final.
 *
 * The frames do not depend on how the recording is cut into pushes. */
EDGEPITCH_API edgepitch_status edgepitch_stream_push(edgepitch_stream *stream, const float *samples, size_t count,
                                                     edgepitch_frame *frames, size_t capacity, size_t *written);

/* Ends the recording and writes its remaining frames. The stream's next push starts another, from time 0.
 *
 * A recording of n samples has 1 + n / hop frames in all, or none if it is empty. */
EDGEPITCH_API edgepitch_status edgepitch_stream_flush(edgepitch_stream *stream, edgepitch_frame *frames,
                                                      size_t capacity, size_t *written);

#ifdef __cplusplus
}
#endif

#endif
