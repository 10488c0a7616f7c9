/* Opens damaged copies of a file of weights, and runs those that open. Build it with the sanitizers.
 *
 *     fuzz WEIGHTS ROUNDS SEED
 *
 * The checksum is made right again, as a hostile file's would be. It prints how many rounds ended in each status.
 */
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <edgepitch.h>

enum { HEADER = 16, NAME = 32, ENTRY = 44, MOST_BYTES = 1 << 22, MOST_ENTRIES = 256, STATUSES = 16, SAMPLES = 1500 };

static uint8_t original[MOST_BYTES];
static size_t entries[MOST_ENTRIES];
static size_t entry_count;
static uint64_t seed;

static uint32_t below(uint64_t limit) {
    seed = seed * 6364136223846793005U + 1442695040888963407U;
    return (uint32_t)((seed >> 32) % limit);
}

static uint32_t word_at(const uint8_t *bytes) {
    uint32_t word = 0;
    memcpy(&word, bytes, sizeof word);
    return word;
}

static size_t cells_of(size_t entry) {
    return (size_t)word_at(original + entry + NAME + 4) * word_at(original + entry + NAME + 8);
}

/* Changes an entry's type or size, or one of its cells. Small entries, which hold the sizes, get most of the damage. */
static void damage(uint8_t *bytes) {
    static const uint32_t edges[] = {0, 1, 2, 16, 64, 255, 1024, 4096, 0x7F800000, 0x7FC00000, 0x80000000, UINT32_MAX};
    size_t entry = entries[below(entry_count)];
    uint8_t *word = bytes + entry + (below(6) ? ENTRY + 4 * (size_t)below(cells_of(entry)) : NAME + 4 * below(3));
    uint32_t old = word_at(word);
    uint32_t choices[] = {edges[below(sizeof edges / sizeof edges[0])],
                          old + 1,
                          old - 1,
                          2 * old,
                          old / 2,
                          old + 16,
                          old ^ 1U << below(32)};
    memcpy(word, &choices[below(sizeof choices / sizeof choices[0])], sizeof old);
}

static void sign(uint8_t *bytes, size_t size) {
    uint64_t low = 1;
    uint64_t high = 0;
    for (size_t at = HEADER; at < size; at++) {
        low += bytes[at];
        high += low;
    }
    uint32_t checksum = (uint32_t)(high % 65521 << 16 | low % 65521);
    memcpy(bytes + HEADER - sizeof checksum, &checksum, sizeof checksum);
}

static void run(const edgepitch_model *model) {
    float samples[SAMPLES];
    for (size_t at = 0; at < SAMPLES; at++) {
        samples[at] = (float)below(100) / 100;
    }
    size_t written = 0;
    size_t capacity = edgepitch_model_capacity(model, SAMPLES);
    edgepitch_frame *frames = calloc(capacity, sizeof *frames);
    edgepitch_stream *stream = NULL;
    if (!frames || edgepitch_stream_open(model, &stream) ||
        edgepitch_stream_push(stream, samples, below(SAMPLES), frames, capacity, &written) ||
        edgepitch_stream_flush(stream, frames, capacity, &written)) {
        abort();
    }
    edgepitch_stream_close(stream);
    free(frames);
}

static edgepitch_status try_one(size_t size) {
    size_t kept = below(20) ? size : HEADER + below(size - HEADER);
    uint8_t *whole = memcpy(malloc(size), original, size);
    for (uint32_t faults = 1 + below(2); faults > 0; faults--) {
        damage(whole);
    }
    uint8_t *bytes = memcpy(malloc(kept), whole, kept); /* of just that size, so that reading past it shows */
    sign(bytes, kept);
    edgepitch_model *model = NULL;
    edgepitch_status status = edgepitch_model_open(bytes, kept, &model);
    free(whole);
    free(bytes);
    if (status == EDGEPITCH_OK) {
        run(model);
    }
    edgepitch_model_close(model);
    return status;
}

int main(int count, char **arguments) {
    FILE *file = count == 4 ? fopen(arguments[1], "rb") : NULL;
    if (!file) {
        return 2;
    }
    size_t size = fread(original, 1, MOST_BYTES, file);
    (void)fclose(file);
    for (size_t at = HEADER; at < size && entry_count < MOST_ENTRIES; at += ENTRY + 4 * cells_of(at)) {
        entries[entry_count++] = at;
    }
    if (entry_count == 0) {
        return 2;
    }
    seed = strtoull(arguments[3], NULL, 10);
    unsigned outcomes[STATUSES] = {0};
    for (long rounds = strtol(arguments[2], NULL, 10); rounds > 0; rounds--) {
        outcomes[try_one(size)]++;
    }
    for (int status = 0; status < STATUSES; status++) {
        printf("%u ", outcomes[status]);
    }
    return 0;
}
