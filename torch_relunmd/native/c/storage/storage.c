/* Read a packed matrix's coded values and gaps, and multiply by them. docs/format.md has the
 * layout. The bytes may come from a file, so every read is kept inside its array. */

#include <math.h>
#include <stdlib.h>
#include <string.h>
#ifdef __x86_64__
#include <immintrin.h>
#endif

#include "../threads.h"

enum { DONE, NO_MEMORY, DAMAGED };
enum { SEGMENTS = 8, WIDEST = 16, CHUNK = 1024, WORK_FOR_A_THREAD = 1 << 15 };

#include "values.h"

#include "gaps.h"

/* native/storage.py mirrors these two, Coded and Gaps. */
typedef struct {
    const Coded *coded;
    const int64_t *rows; /* NULL: `count` rows from `first_row` on */
    int64_t first_row, count, first_column, columns;
    float *out;
} Decoding;

typedef struct {
    const Coded *W, *H, *grid, *values; /* each may be NULL; W is transposed, and has no link */
    const Gaps *gaps;                   /* of the values */
    const float *x;                     /* tokens × columns */
    float *out;                         /* tokens × rows; the product is added to it */
    int64_t tokens, rows, columns, entries;
} PackedProduct;

typedef struct {
    const void *job;
    Decoder decoder;
    int64_t parts;
} Work;

static int64_t parts_for(const Machine *machine, int64_t work) {
    int64_t parts = work < WORK_FOR_A_THREAD ? 1 : machine->threads;
    return parts < MOST_PARTS ? parts : MOST_PARTS;
}

static void decode_part(void *context, int64_t part) {
    const Work *work = context;
    const Decoding *job = work->job;
    for (int64_t i = job->count * part / work->parts; i < job->count * (part + 1) / work->parts; i++)
        decode(&work->decoder, job->rows ? job->rows[i] : job->first_row + i, job->first_column,
               job->columns, work->decoder.column_scales, job->out + i * job->columns);
}

/* The values of some rows, without the rows' own scales. */
int nmd_decode_values(const Machine *machine, const Decoding *job) {
    const Coded *coded = job->coded;
    for (int64_t i = 0; i < job->count; i++) {
        int64_t row = job->rows ? job->rows[i] : job->first_row + i;
        if (row < 0 || row >= coded->rows) return DAMAGED;
    }
    if (job->first_column < 0 || job->first_column + job->columns > coded->columns) return DAMAGED;
    Work work = {.job = job, .parts = parts_for(machine, job->count * job->columns)};
    int status = open_decoder(&work.decoder, coded, machine);
    if (status == DONE) run_parts(machine, decode_part, &work, work.parts);
    close_decoder(&work.decoder);
    return status;
}

/* The next indices below gaps->stop, at most gaps->room of them. */
int nmd_decode_gaps(const Machine *machine, Gaps *gaps) {
    (void)machine;
    return next_indices(gaps, gaps->out, gaps->room, &gaps->found);
}

static void grid_part(void *context, int64_t part) {
    const Work *work = context;
    const PackedProduct *job = work->job;
    const int64_t n = job->columns, last = job->rows * (part + 1) / work->parts;
    float values[CHUNK];
    for (int64_t i = job->rows * part / work->parts; i < last; i++)
        for (int64_t j = 0; j < n; j += CHUNK) {
            int64_t count = n - j < CHUNK ? n - j : CHUNK;
            decode(&work->decoder, i, j, count, NULL, values);
            const float scale = row_scale(job->grid, i);
            for (int64_t t = 0; t < job->tokens; t++)
                job->out[t * job->rows + i] += scale * work->decoder.dot(values, job->x + t * n + j, count);
        }
}

static int add_grid(const Machine *machine, PackedProduct job) {
    Work work = {.job = &job, .parts = parts_for(machine, job.rows * job.columns)};
    int status = open_decoder(&work.decoder, job.grid, machine);
    const float *column_scales = work.decoder.column_scales;
    float *scaled = NULL;
    if (status == DONE && column_scales) { /* once on the inputs, not on each row */
        if (!(scaled = malloc(sizeof(float) * job.tokens * job.columns))) status = NO_MEMORY;
        for (int64_t t = 0; scaled && t < job.tokens; t++)
            for (int64_t j = 0; j < job.columns; j++)
                scaled[t * job.columns + j] = job.x[t * job.columns + j] * column_scales[j];
        job.x = scaled;
    }
    if (status == DONE) run_parts(machine, grid_part, &work, work.parts);
    close_decoder(&work.decoder);
    free(scaled);
    return status;
}

static int add_factors(const Machine *machine, const PackedProduct *job) {
    const int64_t rank = job->H->rows, m = job->rows;
    float *thin = calloc(job->tokens * rank, sizeof(float)), values[CHUNK];
    if (!thin) return NO_MEMORY;
    PackedProduct first = *job;
    first.grid = job->H, first.out = thin, first.rows = rank;
    Decoder decoder;
    int status = open_decoder(&decoder, job->W, machine);
    if (status == DONE) status = add_grid(machine, first);
    for (int64_t k = 0; status == DONE && k < rank; k++)
        for (int64_t i = 0; i < m; i += CHUNK) {
            const int64_t count = m - i < CHUNK ? m - i : CHUNK;
            decode(&decoder, k, i, count, decoder.column_scales, values);
            for (int64_t t = 0; t < job->tokens; t++) {
                const float weight = thin[t * rank + k] * row_scale(job->W, k);
                for (int64_t j = 0; j < count; j++) job->out[t * m + i + j] += weight * values[j];
            }
        }
    close_decoder(&decoder);
    free(thin);
    return status;
}

static int add_sparse(const Machine *machine, const PackedProduct *job) {
    Decoder decoder;
    int status = open_decoder(&decoder, job->values, machine);
    const int64_t n = job->columns;
    int64_t indices[CHUNK], found = 0, row = 0;
    const int64_t length = job->values->columns;
    float values[CHUNK];
    Gaps gaps = *job->gaps;
    gaps.stop = job->rows * n;
    if (job->entries > job->values->rows * length) status = DAMAGED;
    for (int64_t done = 0; status == DONE && done < job->entries; done += found) {
        int64_t left = length - done % length; /* in this row of the values */
        if (left > job->entries - done) left = job->entries - done;
        status = next_indices(&gaps, indices, left < CHUNK ? left : CHUNK, &found);
        if (status != DONE || !found) {
            status = DAMAGED;
            break;
        }
        const float scale = row_scale(job->values, done / length);
        decode(&decoder, done / length, done % length, found, decoder.column_scales, values);
        for (int64_t first = 0, last = 0; first < found; first = last) {
            while (indices[first] >= (row + 1) * n) row++;
            while (last < found && indices[last] < (row + 1) * n) last++;
            for (int64_t t = 0; t < job->tokens; t++) {
                const int64_t shift = (t - row) * n;
                float sum = 0;
                for (int64_t k = first; k < last; k++) sum += values[k] * job->x[indices[k] + shift];
                job->out[t * job->rows + row] += scale * sum;
            }
        }
    }
    close_decoder(&decoder);
    return status;
}

/* For a few tokens, where writing a tile out would cost more than using it. */
int nmd_packed_product(const Machine *machine, const PackedProduct *job) {
    int status = job->grid ? add_grid(machine, *job) : DONE;
    if (status == DONE && job->W) status = add_factors(machine, job);
    return status == DONE && job->values ? add_sparse(machine, job) : status;
}
