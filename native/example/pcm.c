/* Reads mono float32 samples at the model's rate from standard input, and prints the CSV of `edgepitch track`.
 *
 *     ffmpeg -i voice.wav -f f32le -ac 1 -ar 16000 - | edgepitch-pcm combnet.weights
 */
#include <stdio.h>
#include <stdlib.h>

#include <edgepitch.h>

enum { CHUNK = 160 };

static void print(const edgepitch_frame *frames, size_t count) {
    for (const edgepitch_frame *frame = frames; frame < frames + count; frame++) {
        printf("%.6f,%.3f,%.4f,%d\n", frame->time, frame->frequency, frame->confidence, frame->voiced);
    }
    (void)fflush(stdout);
}

static edgepitch_status track(edgepitch_stream *stream, edgepitch_frame *frames, size_t capacity) {
    float samples[CHUNK];
    size_t written = 0;
    puts("time,frequency,confidence,voiced");
    while (!feof(stdin) && !ferror(stdin) && !ferror(stdout)) {
        size_t count = fread(samples, sizeof samples[0], CHUNK, stdin);
        edgepitch_status status = edgepitch_stream_push(stream, samples, count, frames, capacity, &written);
        if (status != EDGEPITCH_OK) {
            return status;
        }
        print(frames, written);
    }
    edgepitch_status status = edgepitch_stream_flush(stream, frames, capacity, &written);
    print(frames, status == EDGEPITCH_OK ? written : 0);
    return status;
}

static edgepitch_status track_with(const edgepitch_model *model) {
    const edgepitch_info *info = edgepitch_model_info(model);
    if (info->failed_isa) {
        (void)fprintf(stderr, "warning: using %s, since %s gave a wrong answer\n", info->isa, info->failed_isa);
    }
    size_t capacity = edgepitch_model_capacity(model, CHUNK);
    edgepitch_frame *frames = calloc(capacity, sizeof *frames);
    edgepitch_stream *stream = NULL;
    edgepitch_status status = frames ? edgepitch_stream_open(model, &stream) : EDGEPITCH_OUT_OF_MEMORY;
    if (status == EDGEPITCH_OK) {
        status = track(stream, frames, capacity);
    }
    edgepitch_stream_close(stream);
    free(frames);
    return status;
}

int main(int count, char **arguments) {
    if (count != 2 || arguments[1][0] == '-') {
        (void)fputs("Usage: edgepitch-pcm WEIGHTS < samples.f32\n"
                    "The samples are mono 32-bit floats at the model's rate, which is 16 kHz for combnet.\n",
                    stderr);
        return 2;
    }
    edgepitch_model *model = NULL;
    edgepitch_status status = edgepitch_model_load(arguments[1], &model);
    const char *subject = model ? "standard input" : arguments[1];
    if (status == EDGEPITCH_OK) {
        status = track_with(model);
    }
    edgepitch_model_close(model);
    if (status != EDGEPITCH_OK) {
        (void)fprintf(stderr, "error: %s: %s\n", subject, edgepitch_status_text(status));
        return 1;
    }
    if (ferror(stdin) || ferror(stdout)) {
        perror(ferror(stdin) ? "error: standard input" : "error: standard output");
        return 1;
    }
    return 0;
}
