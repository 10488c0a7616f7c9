#include "weights.h"

#include <string.h>

enum { VERSION = 1, MAGIC_BYTES = 8, HEADER_BYTES = 16, NAME_BYTES = 32, ENTRY_BYTES = 44, CELL_BYTES = 4 };
typedef enum { FLOATS, INTEGERS } cell_type;

static uint32_t little_endian(const uint8_t *bytes) {
    return bytes[0] | (uint32_t)bytes[1] << 8 | (uint32_t)bytes[2] << 16 | (uint32_t)bytes[3] << 24;
}

static float as_float(uint32_t bits) {
    float value = 0;
    memcpy(&value, &bits, sizeof value);
    return value;
}

static uint32_t adler32(const uint8_t *bytes, size_t size) {
    enum { MODULUS = 65521, LONGEST_RUN = 5552 }; /* a longer run could overflow the sums */
    uint32_t low = 1;
    uint32_t high = 0;
    for (size_t start = 0; start < size; start += LONGEST_RUN) {
        size_t end = size - start < LONGEST_RUN ? size : start + LONGEST_RUN;
        for (size_t at = start; at < end; at++) {
            low += bytes[at];
            high += low;
        }
        low %= MODULUS;
        high %= MODULUS;
    }
    return high << 16 | low;
}

weights_file ep_open_weights(const void *bytes, size_t size) {
    weights_file file = {bytes, size, EDGEPITCH_OK};
    if (size < HEADER_BYTES || memcmp(bytes, "EPWEIGHT", MAGIC_BYTES) != 0) {
        file.status = EDGEPITCH_NOT_WEIGHTS;
    } else if (little_endian(file.bytes + MAGIC_BYTES) > VERSION) {
        file.status = EDGEPITCH_NEWER_WEIGHTS;
    } else {
        uint32_t checksum = little_endian(file.bytes + MAGIC_BYTES + CELL_BYTES);
        ep_expect(&file, little_endian(file.bytes + MAGIC_BYTES) == VERSION);
        ep_expect(&file, checksum == adler32(file.bytes + HEADER_BYTES, size - HEADER_BYTES));
    }
    return file;
}

bool ep_expect(weights_file *file, bool condition) {
    if (!condition && file->status == EDGEPITCH_OK) {
        file->status = EDGEPITCH_DAMAGED_WEIGHTS;
    }
    return file->status == EDGEPITCH_OK;
}

static matrix find(weights_file *file, const char *name, cell_type type, size_t rows, size_t columns) {
    size_t at = HEADER_BYTES;
    while (ep_expect(file, at + ENTRY_BYTES <= file->size)) {
        const uint8_t *entry = file->bytes + at;
        const uint8_t *fields = entry + NAME_BYTES;
        matrix found = {entry + ENTRY_BYTES, little_endian(fields + 4), little_endian(fields + 8)};
        uint64_t cells = (uint64_t)found.rows * found.columns;
        if (!ep_expect(file, cells > 0 && cells <= (file->size - at - ENTRY_BYTES) / CELL_BYTES)) {
            break;
        }
        if (strncmp((const char *)entry, name, NAME_BYTES) == 0) {
            bool fits = (rows == ANY || rows == found.rows) && (columns == ANY || columns == found.columns);
            if (ep_expect(file, fits && little_endian(fields) == type)) {
                return found;
            }
        }
        at += ENTRY_BYTES + (size_t)cells * CELL_BYTES;
    }
    return (matrix){NULL, 0, 0};
}

matrix ep_floats(weights_file *file, const char *name, size_t rows, size_t columns) {
    return find(file, name, FLOATS, rows, columns);
}

matrix ep_integers(weights_file *file, const char *name, size_t rows, size_t columns) {
    return find(file, name, INTEGERS, rows, columns);
}

size_t ep_integer_at(matrix from, size_t row, size_t column) {
    bool inside = row < from.rows && column < from.columns;
    return inside ? little_endian(from.cells + CELL_BYTES * (row * from.columns + column)) : 0;
}

float ep_float_at(matrix from, size_t row, size_t column) {
    return as_float((uint32_t)ep_integer_at(from, row, column));
}

void ep_read_floats(matrix from, size_t first, size_t count, float *to) {
    for (size_t index = 0; index < count; index++) {
        to[index] = as_float(little_endian(from.cells + CELL_BYTES * (first + index)));
    }
}

size_t ep_integer(weights_file *file, const char *name, size_t least, size_t most) {
    size_t value = ep_integer_at(ep_integers(file, name, 1, 1), 0, 0);
    return ep_expect(file, least <= value && value <= most) ? value : least;
}

float ep_float(weights_file *file, const char *name, float least, float most) {
    float value = ep_float_at(ep_floats(file, name, 1, 1), 0, 0);
    return ep_expect(file, least <= value && value <= most) ? value : least;
}
