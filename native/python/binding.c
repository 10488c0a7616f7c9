/* What edgepitch/backends/native/ calls besides the public header. Python keeps the states, so streams share a call. */
#include "../src/model.h"

EDGEPITCH_API size_t ep_state_size(const edgepitch_model *model) { return model->state_size; }

EDGEPITCH_API size_t ep_workspace_size(const edgepitch_model *model) { return model->workspace_size; }

/* The sizes of a call's arrays, which Python checks against the model's description. */
EDGEPITCH_API bool ep_has_shapes(const edgepitch_model *model, size_t block, size_t estimates, size_t score_width) {
    return model->block == block && model->estimates == estimates && model->score_width == score_width;
}

EDGEPITCH_API void ep_call(const call *request) { ep_run(request); }

/* A stream whose frames go into the four arrays of a PitchTrack. The pointers move on as they are written. */
typedef struct {
    edgepitch_stream *stream;
    edgepitch_frame *frames;
    size_t capacity;
    float largest_sample, threshold;
    double *time, *frequency;
    float *confidence;
    bool *voiced;
} track_stream;

static int store_frames(track_stream *to, size_t count) {
    for (const edgepitch_frame *frame = to->frames; frame < to->frames + count; frame++) {
        *to->time++ = frame->time;
        *to->frequency++ = frame->frequency;
        *to->confidence++ = frame->confidence;
        *to->voiced++ = frame->confidence >= to->threshold;
    }
    return (int)count;
}

/* The number of frames, or -1 if the samples were refused. */
EDGEPITCH_API int ep_push(track_stream *to, const float *samples, size_t count) {
    size_t written = 0;
    bool taken = ep_within(samples, count, to->largest_sample) &&
                 edgepitch_stream_push(to->stream, samples, count, to->frames, to->capacity, &written) == 0;
    return taken ? store_frames(to, written) : -1;
}

EDGEPITCH_API int ep_flush(track_stream *to) {
    size_t written = 0;
    return edgepitch_stream_flush(to->stream, to->frames, to->capacity, &written) == 0 ? store_frames(to, written) : -1;
}
