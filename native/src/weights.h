/* Reading a .weights file, which docs/native.md specifies: named matrices behind a version and a checksum.
 *
 * Nothing in the file is trusted. The first fault sticks in `status`, after which every call gives an empty matrix, the
 * least number allowed or NULL. So callers need check only before they use what they were given.
 */
#ifndef EDGEPITCH_WEIGHTS_H
#define EDGEPITCH_WEIGHTS_H

#include <stdint.h>

#include "edgepitch.h"

/* For a side of a matrix that may have any size. */
#define ANY SIZE_MAX

typedef struct {
    const uint8_t *bytes;
    size_t size;
    edgepitch_status status;
} weights_file;

typedef struct {
    const uint8_t *cells;
    size_t rows, columns;
} matrix;

weights_file ep_open_weights(const void *bytes, size_t size);

/* Marks the file as damaged unless the condition holds. Returns whether it is still sound. */
bool ep_expect(weights_file *file, bool condition);

matrix ep_floats(weights_file *file, const char *name, size_t rows, size_t columns);
matrix ep_integers(weights_file *file, const char *name, size_t rows, size_t columns);

float ep_float_at(matrix from, size_t row, size_t column);
size_t ep_integer_at(matrix from, size_t row, size_t column);

/* Copies cells that lie within the matrix, counted row by row. */
void ep_read_floats(matrix from, size_t first, size_t count, float *to);

/* The only cell of a matrix, which must lie within these bounds. */
size_t ep_integer(weights_file *file, const char *name, size_t least, size_t most);
float ep_float(weights_file *file, const char *name, float least, float most);

#endif
