/* Checks what edgepitch.h promises of a stream. Link it with --wrap for the allocators. It prints what is broken. */
#include <float.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include <edgepitch.h>

enum { SAMPLES = 5000, CAPACITY = 64 };

static int allocations;
static int failures;

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the linker names these */
void *__real_malloc(size_t size);
void *__real_calloc(size_t count, size_t size);

void *__wrap_malloc(size_t size) {
    allocations++;
    return __real_malloc(size);
}

void *__wrap_calloc(size_t count, size_t size) {
    allocations++;
    return __real_calloc(count, size);
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

static void expect(bool holds, const char *promise) {
    if (!holds) {
        puts(promise);
        failures++;
    }
}

static size_t track(edgepitch_stream *stream, const float *samples, size_t chunk, edgepitch_frame *frames) {
    size_t total = 0;
    size_t written = 0;
    for (size_t at = 0; at < SAMPLES; at += chunk, total += written) {
        expect(!edgepitch_stream_push(stream, samples + at, chunk, frames + total, CAPACITY - total, &written), "push");
    }
    expect(!edgepitch_stream_flush(stream, frames + total, CAPACITY - total, &written), "flush");
    return total + written;
}

int main(int count, char **arguments) {
    static float samples[SAMPLES];
    static edgepitch_frame whole[CAPACITY];
    static edgepitch_frame cut[CAPACITY];
    edgepitch_model *model = NULL;
    edgepitch_stream *stream = NULL;
    if (count != 2 || edgepitch_model_load(arguments[1], &model) || edgepitch_stream_open(model, &stream)) {
        return 2;
    }
    for (int at = 0; at < SAMPLES; at++) {
        samples[at] = 0.3F * sinf(0.1F * (float)at) + 0.2F;
    }
    int opening = allocations;
    size_t frames = track(stream, samples, SAMPLES, whole);
    expect(frames == 1 + SAMPLES / 160, "a recording has 1 + n / hop frames");

    size_t written = 0;
    const float bad[] = {0, NAN};
    expect(edgepitch_stream_push(stream, bad, 2, cut, CAPACITY, &written) == EDGEPITCH_BAD_SAMPLES, "NaN is refused");
    expect(edgepitch_stream_push(stream, samples, SAMPLES, cut, 3, &written) == EDGEPITCH_TOO_LITTLE_ROOM, "room");
    expect(edgepitch_stream_push(NULL, samples, 1, cut, CAPACITY, &written) == EDGEPITCH_NULL_ARGUMENT, "NULL");
    expect(track(stream, samples, 1, cut) == frames, "a refused push changes nothing, and a flush starts again");
    for (size_t at = 0; at < frames; at++) {
        expect(cut[at].frequency == whole[at].frequency && cut[at].time == whole[at].time, "cuts change nothing");
    }
    expect(opening > 0 && allocations == opening, "pushing and flushing allocate nothing");

    volatile float smallest = FLT_MIN;
    expect(smallest / 2 > 0, "the caller's denormals are left as they were");
    edgepitch_stream_close(stream);
    edgepitch_model_close(model);
    return failures;
}
