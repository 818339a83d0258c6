/* Multiply by a packed matrix: a few rows are decoded into the cache, and meet every token there.
 * Included once for each instruction set; the registers hold BAND rows' sums for TOKENS tokens. */

#include "decoding.h"

/* The sum of the lanes of each of BAND vectors. */
INLINE four NAME(totals)(const vector sums[BAND]) {
#if LANES == 16
    const __m512 a = _mm512_unpacklo_ps(sums[0], sums[1]) + _mm512_unpackhi_ps(sums[0], sums[1]);
    const __m512 b = _mm512_unpacklo_ps(sums[2], sums[3]) + _mm512_unpackhi_ps(sums[2], sums[3]);
    const __m512 all = _mm512_shuffle_ps(a, b, 0x44) + _mm512_shuffle_ps(a, b, 0xee);
    const __m256 half = _mm512_castps512_ps256(all) + _mm512_extractf32x8_ps(all, 1);
#elif LANES == 8
    const __m256 half = _mm256_hadd_ps(_mm256_hadd_ps(sums[0], sums[1]), _mm256_hadd_ps(sums[2], sums[3]));
#endif
#if LANES > 4
    return _mm256_castps256_ps128(half) + _mm256_extractf128_ps(half, 1);
#else
    four totals;
    UNROLL for (int i = 0; i < BAND; i++) totals[i] = (sums[i][0] + sums[i][2]) + (sums[i][1] + sums[i][3]);
    return totals;
#endif
}

/* out[t, i] += tile[i] · x[t], for `height` rows and a constant number of tokens. */
INLINE void NAME(add_dots)(const int tokens, const Work *work, const float *tile, int64_t height,
                           const float *x, int64_t depth, float *out, int64_t m) {
    const int64_t n = work->padded, stride = n + SKEW;
    for (int64_t top = 0; top < height; top += BAND, tile += BAND * stride) {
        vector sums[TOKENS][BAND] = {0};
        for (int64_t j = 0; j < depth; j += LANES)
            UNROLL for (int i = 0; i < BAND; i++) {
                vector weights = AT(tile + i * stride + j);
                KEEP_IN_REGISTER(weights);
                UNROLL for (int t = 0; t < tokens; t++) sums[t][i] += weights * AT(x + t * n + j);
            }
        UNROLL for (int t = 0; t < tokens; t++) {
            const four totals = NAME(totals)(sums[t]);
            if (top + BAND <= height) *(four *)(out + t * m + top) += totals;
            else for (int64_t i = top; i < height; i++) out[t * m + i] += totals[i - top];
        }
    }
}

static TARGET void NAME(add_tile)(const Work *work, const float *tile, int64_t top, int64_t height) {
    const PackedProduct *job = work->job;
    const int64_t n = work->padded, m = job->matrix->rows;
    for (int64_t j = 0; j < n; j += DEPTH)
        for (int64_t t = 0, left; (left = job->tokens - t) > 0;) {
#define ADD(count)                                                                           \
    NAME(add_dots)(count, work, tile + j, height, job->x + t * n + j, least(DEPTH, n - j), \
                   job->out + t * m + top, m), t += count
            if (left >= TOKENS) ADD(TOKENS);
            else if (TOKENS > 4 && left >= 4) ADD(4);
            else if (left >= 2) ADD(2);
            else ADD(1);
#undef ADD
        }
}

#if LANES > 4
INLINE vector NAME(row_dot)(const int is_narrow, const Table *table, const uint8_t *codes,
                            const float *x, int64_t n) {
    const int64_t bytes = LANES / 8 * table->width;
    vector sums[BAND] = {0};
    int64_t j = 0;
    while (j + BAND * LANES <= n)
        UNROLL for (int v = 0; v < BAND; v++, j += LANES, codes += bytes)
            sums[v] += NAME(levels_at)(is_narrow, table, codes) * AT(x + j);
    for (; j < n; j += LANES, codes += bytes) sums[0] += NAME(levels_at)(is_narrow, table, codes) * AT(x + j);
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* One token needs no tile. Gives the row at which it stopped, short of the end of the codes. */
static TARGET int64_t NAME(add_grid_dots)(Reader *grid, const Work *work, int64_t top, int64_t end, float *x) {
    const PackedProduct *job = work->job;
    const Coded *coded = grid->coded;
    for (int64_t j = 0; j < coded->columns; j++)
        x[j] = coded->column_scales ? job->x[j] * from_half(coded->column_scales[j]) : job->x[j];
    for (; top + BAND <= end; top += BAND) {
        vector sums[BAND];
        for (int i = 0; i < BAND; i++) {
            const Table *table = seek_row(grid, top + i);
            if (!table || grid->start + work->padded / 8 * table->width + 16 > coded->code_bytes) return top;
            const uint8_t *codes = coded->codes + grid->start;
            if (table->width <= WIDEST_PICKED) sums[i] = NAME(row_dot)(1, table, codes, x, work->padded);
            else sums[i] = NAME(row_dot)(0, table, codes, x, work->padded);
            sums[i] *= row_scale(grid, top + i);
        }
        *(four *)(job->out + top) += NAME(totals)(sums);
    }
    return top;
}
#endif

/* Adds the sparse remainder's rows from `top` to below `end` to their tile; without one, it adds
 * their products with the one token to the result. */
static TARGET void NAME(scatter)(Remainder *sparse, const Work *work, float *tile, int64_t top, int64_t end) {
    const PackedProduct *job = work->job;
    const Packed *matrix = job->matrix;
    const int64_t n = matrix->columns, length = matrix->values->columns;
    const double inverse = 1.0 / n;
    for (;;) {
        if (sparse->used == sparse->gaps.found) {
            const int64_t done = sparse->done += sparse->used;
            sparse->used = sparse->gaps.found = 0;
            if (done == matrix->entries) return;
            sparse->gaps.room = least(least(ENTRIES_PER_MARK, matrix->entries - done), length - done % length);
            if (next_indices(&sparse->gaps) || !sparse->gaps.found) {
                *sparse->reader.status = DAMAGED;
                return;
            }
            NAME(decode)(&sparse->reader, done / length, done % length, sparse->gaps.found,
                         row_scale(&sparse->reader, done / length), sparse->values);
        }
        for (int64_t k = sparse->used; k < sparse->gaps.found; sparse->used = ++k) {
            const int64_t index = sparse->indices[k] - top * n;
            if (index >= (end - top) * n) return;
            if (index < 0) continue;
            const int64_t row = (index + 0.5) * inverse, column = index - row * n;
            if (tile) tile[row * (work->padded + SKEW) + column] += sparse->values[k];
            else job->out[top + row] += sparse->values[k] * job->x[column];
        }
    }
}

/* The grid and the sparse remainder. */
static TARGET void NAME(add_remainder)(Work *work, int64_t first, int64_t end) {
    const PackedProduct *job = work->job;
    const Packed *matrix = job->matrix;
    const int64_t n = matrix->columns, stride = work->padded + SKEW;
    const int64_t height = job->tokens > TOKENS ? TILE_ROWS : BAND;
    char *memory = malloc(sizeof(float) * height * stride + 64);
    if (!memory) {
        work->status = NO_MEMORY;
        return;
    }
    float *tile = memset(aligned(memory), 0, sizeof(float) * height * stride);
    Reader grid;
    Remainder sparse;
    open_reader(&grid, matrix->grid, &work->status);
    if (matrix->values) open_remainder(&sparse, matrix, first, &work->status);
    int64_t top = job->tokens == 1 && !matrix->grid ? end : first;
#if LANES > 4
    if (job->tokens == 1 && matrix->grid && !matrix->grid->groups)
        top = NAME(add_grid_dots)(&grid, work, first, end, tile);
#endif
    if (top > first && matrix->values) NAME(scatter)(&sparse, work, NULL, first, top);
    for (; top < end; top += height) {
        const int64_t rows = least(height, end - top);
        for (int64_t i = 0; i < rows; i++)
            if (matrix->grid) NAME(decode)(&grid, top + i, 0, n, row_scale(&grid, top + i), tile + i * stride);
            else memset(tile + i * stride, 0, sizeof(float) * n);
        if (matrix->values) NAME(scatter)(&sparse, work, tile, top, top + rows);
        NAME(add_tile)(work, tile, top, rows);
    }
    free(memory);
}

/* out += thin Wᵀ, for a stretch of the rows and some of the terms at a time. */
static TARGET void NAME(add_terms)(Work *work, int64_t first, int64_t end) {
    const PackedProduct *job = work->job;
    const int64_t m = job->matrix->rows, rank = job->matrix->W->rows;
    float W[TERMS][STRETCH] __attribute__((aligned(64)));
    Reader reader;
    open_reader(&reader, job->matrix->W, &work->status);
    for (int64_t top = first; top < end; top += STRETCH)
        for (int64_t term = 0; term < rank; term += TERMS) {
            const int64_t count = least(STRETCH, end - top), terms = least(TERMS, rank - term);
            for (int64_t k = 0; k < terms; k++)
                NAME(decode)(&reader, term + k, top, count, row_scale(&reader, term + k), W[k]);
            for (int64_t t = 0; t < job->tokens; t++) {
                const float *thin = work->thin + t * rank + term;
                float *out = job->out + t * m + top;
                int64_t i = 0;
                for (; i + BAND * LANES <= count; i += BAND * LANES) {
                    vector sums[BAND] = {0};
                    for (int64_t k = 0; k < terms; k++)
                        UNROLL for (int v = 0; v < BAND; v++) sums[v] += thin[k] * AT(W[k] + i + v * LANES);
                    UNROLL for (int v = 0; v < BAND; v++) AT(out + i + v * LANES) += sums[v];
                }
                for (int64_t k = 0; i < count && k < terms; k++)
                    for (int64_t rest = i; rest < count; rest++) out[rest] += thin[k] * W[k][rest];
            }
        }
}

static TARGET void NAME(product_part)(void *context, int64_t part) {
    Work *work = context;
    const PackedProduct *job = work->job;
    const int64_t m = job->matrix->rows, units = (m + ROW_UNIT - 1) / ROW_UNIT;
    const int64_t first = units * part / work->parts * ROW_UNIT;
    const int64_t end = least(units * (part + 1) / work->parts * ROW_UNIT, m);
    for (int64_t t = 0; t < job->tokens; t++)
        memset(job->out + t * m + first, 0, sizeof(float) * (end - first));
    if (job->matrix->grid || job->matrix->values) NAME(add_remainder)(work, first, end);
    if (job->matrix->W) NAME(add_terms)(work, first, end);
}

/* The rows at `index`. One part serves all, since they are few. */
static TARGET void NAME(look_up_part)(void *context, int64_t part) {
    Work *work = context;
    const PackedProduct *job = work->job;
    const Packed *matrix = job->matrix;
    const int64_t n = matrix->columns;
    Reader grid, W, H;
    Remainder sparse;
    open_reader(&grid, matrix->grid, &work->status);
    open_reader(&W, matrix->W, &work->status);
    open_reader(&H, matrix->H, &work->status);
    for (int64_t t = part; t < job->tokens; t++) {
        const int64_t row = job->index[t];
        float *out = memset(job->out + t * n, 0, sizeof(float) * n), weight = 0;
        if (matrix->grid) NAME(decode)(&grid, row, 0, n, row_scale(&grid, row), out);
        for (int64_t k = 0; matrix->W && k < matrix->W->rows; k++) {
            NAME(decode)(&W, k, row, 1, row_scale(&W, k), &weight);
            NAME(decode)(&H, k, 0, n, row_scale(&H, k), work->thin);
            for (int64_t j = 0; j < n; j++) out[j] += weight * work->thin[j];
        }
        if (!matrix->values) continue;
        open_remainder(&sparse, matrix, row, &work->status);
        NAME(scatter)(&sparse, work, out, row, row + 1);
    }
}

#undef NAME
#undef TARGET
#undef LANES
#undef TOKENS
#undef WIDEST_PICKED
#undef vector
#undef words
#undef AT
