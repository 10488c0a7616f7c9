/* One recording, from pushes of any length to whole blocks, and back to frames.
 *
 * It treats a DC offset as edgepitch/audio/conditioning.py does, so that both give the same frames: the opening's
 * offset is taken off, and the recording is continued at its closing one.
 */
#include <math.h>
#include <string.h>

#include "allocation.h"
#include "model.h"

/* Beyond this, a spectrum's power overflows. */
static const float LARGEST_SAMPLE = 1e12F;

struct edgepitch_stream {
    const edgepitch_model *model;
    call request;
    float *waiting; /* up to PASS_FRAMES blocks, less the offset */
    float *recent;  /* a ring of the last `delay` samples, as they came */
    size_t waiting_count;
    uint64_t heard, blocks;
    float offset;
    allocation *allocations;
};

/* Where frames are written, and the number of the frame to stop before. */
typedef struct {
    edgepitch_frame *frames;
    size_t count;
    uint64_t end;
} output;

static size_t edge_of(const edgepitch_stream *stream) { return (size_t)stream->model->info.delay; }

/* The weighted mean of the recent samples, or 0 where it might be a low note's leakage or the rounding of silence. */
static float recent_offset(const edgepitch_stream *stream) {
    size_t count = stream->heard < edge_of(stream) ? (size_t)stream->heard : edge_of(stream);
    double sum = 0;
    double squares = 0;
    for (size_t index = 0; index < count; index++) {
        double bell = 1 - cos(2 * 3.14159265358979323846 * (double)(index + 1) / (double)(count + 1));
        double sample = stream->recent[(stream->heard - count + index) % edge_of(stream)];
        sum += bell * sample;
        squares += bell * sample * sample;
    }
    double mean = sum / (double)(count + 1);
    double spread = sqrt(fmax(0, squares / (double)(count + 1) - mean * mean));
    return fabs(mean) > fmax(0.25 * spread, 1e-4) ? (float)mean : 0;
}

static void run_whole_blocks(edgepitch_stream *stream, output *to) {
    const edgepitch_model *model = stream->model;
    call *request = &stream->request;
    request->blocks = stream->waiting_count / model->block;
    if (request->blocks == 0) {
        return;
    }
    ep_run(request);
    for (size_t index = 0; index < request->blocks * model->estimates; index++) {
        /* Before the first sample it wraps round, and so is past the end too. */
        uint64_t number = (stream->blocks - model->lag) * model->estimates + index;
        if (number < to->end) {
            double time = (double)number * ((double)model->info.hop / model->info.sample_rate);
            float confidence = request->confidence[index];
            to->frames[to->count++] =
                (edgepitch_frame){time, request->frequency[index], confidence, confidence >= model->info.threshold};
        }
    }
    stream->blocks += request->blocks;
    stream->waiting_count %= model->block;
    memmove(stream->waiting, stream->waiting + request->blocks * model->block, stream->waiting_count * sizeof(float));
}

static size_t least(size_t a, size_t b) { return a < b ? a : b; }

static void feed(edgepitch_stream *stream, const float *samples, size_t count, output *to) {
    size_t room = PASS_FRAMES * stream->model->block;
    while (count > 0) {
        size_t taken = least(count, room - stream->waiting_count);
        float *waiting = memcpy(stream->waiting + stream->waiting_count, samples, taken * sizeof(float));
        for (size_t index = 0; stream->offset != 0 && index < taken; index++) {
            waiting[index] -= stream->offset;
        }
        stream->waiting_count += taken;
        samples += taken;
        count -= taken;
        if (stream->waiting_count == room) {
            run_whole_blocks(stream, to);
        }
    }
}

static void remember(edgepitch_stream *stream, const float *samples, size_t count) {
    size_t edge = edge_of(stream);
    for (size_t at = count - least(count, edge); at < count;) {
        size_t place = (size_t)((stream->heard + at) % edge);
        size_t taken = least(count - at, edge - place);
        memcpy(stream->recent + place, samples + at, taken * sizeof(float));
        at += taken;
    }
    stream->heard += count;
}

/* The opening is held back until its offset is known. The first frame has to wait for it anyway. */
static void feed_opening(edgepitch_stream *stream, output *to) {
    stream->offset = recent_offset(stream);
    feed(stream, stream->recent, (size_t)stream->heard, to);
}

static uint64_t frames_after(const edgepitch_model *model, uint64_t samples) {
    uint64_t blocks = samples / model->block;
    return blocks > model->lag ? (blocks - model->lag) * model->estimates : 0;
}

bool ep_within(const float *samples, size_t count, float limit) {
    enum { RUN = 16 }; /* a loop of fixed length becomes vector code */
    int beyond[RUN] = {0};
    size_t at = 0;
    for (; at + RUN <= count; at += RUN) {
        for (size_t lane = 0; lane < RUN; lane++) {
            beyond[lane] |= fabsf(samples[at + lane]) <= limit ? 0 : 1;
        }
    }
    for (size_t lane = 0; lane < RUN; lane++) {
        if (beyond[lane] || (at + lane < count && !(fabsf(samples[at + lane]) <= limit))) {
            return false;
        }
    }
    return true;
}

void edgepitch_stream_keep_hum(edgepitch_stream *stream, bool keep) {
    if (stream) {
        stream->request.keeps_hum = keep;
    }
}

size_t edgepitch_model_capacity(const edgepitch_model *model, size_t count) {
    return model ? (count / model->block + model->lag + 1) * model->estimates + 1 : 0;
}

edgepitch_status edgepitch_stream_push(edgepitch_stream *stream, const float *samples, size_t count,
                                       edgepitch_frame *frames, size_t capacity, size_t *written) {
    if (!stream || (!samples && count > 0) || !frames || !written) {
        return EDGEPITCH_NULL_ARGUMENT;
    }
    if (frames_after(stream->model, stream->heard + count) - frames_after(stream->model, stream->heard) > capacity) {
        return EDGEPITCH_TOO_LITTLE_ROOM;
    }
    if (!ep_within(samples, count, LARGEST_SAMPLE)) {
        return EDGEPITCH_BAD_SAMPLES;
    }
    output to = {frames, 0, UINT64_MAX / 2};
    size_t opening = stream->heard < edge_of(stream) ? least(count, edge_of(stream) - (size_t)stream->heard) : 0;
    remember(stream, samples, opening);
    if (opening > 0 && stream->heard == edge_of(stream)) {
        feed_opening(stream, &to);
    }
    if (count > opening) {
        remember(stream, samples + opening, count - opening);
        feed(stream, samples + opening, count - opening, &to);
    }
    run_whole_blocks(stream, &to);
    *written = to.count;
    return EDGEPITCH_OK;
}

edgepitch_status edgepitch_stream_flush(edgepitch_stream *stream, edgepitch_frame *frames, size_t capacity,
                                        size_t *written) {
    if (!stream || !frames || !written) {
        return EDGEPITCH_NULL_ARGUMENT;
    }
    const edgepitch_model *model = stream->model;
    output to = {frames, 0, stream->heard ? 1 + stream->heard / (uint64_t)model->info.hop : 0};
    if (to.end - frames_after(model, stream->heard) > capacity) {
        return EDGEPITCH_TOO_LITTLE_ROOM;
    }
    if (stream->heard < edge_of(stream)) {
        feed_opening(stream, &to);
    }
    float closing = recent_offset(stream);
    for (uint64_t fed = stream->heard; frames_after(model, fed) < to.end; fed++) {
        feed(stream, &closing, 1, &to);
    }
    run_whole_blocks(stream, &to);
    *written = to.count;
    memset(stream->request.states, 0, model->state_size * sizeof(float));
    stream->heard = stream->blocks = stream->waiting_count = 0;
    return EDGEPITCH_OK;
}

static float *floats(edgepitch_stream *stream, size_t count) {
    float *zeros = ep_zeros(&stream->allocations, count * sizeof(float));
    /* Touching every page now keeps page faults out of the first pushes. */
    for (size_t index = 0; zeros && index < count; index += LINE) {
        ((volatile float *)zeros)[index] = 0;
    }
    return zeros;
}

edgepitch_status edgepitch_stream_open(const edgepitch_model *model, edgepitch_stream **stream) {
    if (!model || !stream) {
        return EDGEPITCH_NULL_ARGUMENT;
    }
    edgepitch_stream *opened = calloc(1, sizeof *opened);
    if (!opened) {
        return EDGEPITCH_OUT_OF_MEMORY;
    }
    opened->model = model;
    opened->waiting = floats(opened, PASS_FRAMES * model->block);
    opened->recent = floats(opened, edge_of(opened));
    call *request = &opened->request;
    *request = (call){.model = model, .streams = 1, .audio = opened->waiting};
    request->states = floats(opened, model->state_size);
    request->workspace = floats(opened, model->workspace_size);
    request->frequency = floats(opened, PASS_FRAMES * model->estimates);
    request->confidence = floats(opened, PASS_FRAMES * model->estimates);
    if (!(opened->waiting && opened->recent && request->states && request->workspace && request->frequency &&
          request->confidence)) {
        edgepitch_stream_close(opened);
        return EDGEPITCH_OUT_OF_MEMORY;
    }
    *stream = opened;
    return EDGEPITCH_OK;
}

void edgepitch_stream_close(edgepitch_stream *stream) {
    if (stream) {
        ep_free_all(stream->allocations);
        free(stream);
    }
}
