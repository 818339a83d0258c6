/* Products of thin matrices (many rows, few columns), where BLAS can run at a third of this speed. */

/* A tile's rows of A and of the other thin matrix; then the small matrix. */
INLINE int64_t NAME(thin_scratch_size)(const Product *job) {
    const int64_t a = round_up(job->A.columns + BAND, LANES), b = round_up(job->B.columns, LANES);
    return TILE_ROWS * (a + b) + a * b;
}

FUNCTION int NAME(thin_tile)(void *context, int64_t part, int64_t step) {
    const Split *split = context;
    const Product *job = split->job;
    const View *A = &job->A, *B = &job->B;
    const int64_t a = round_up(A->columns + BAND, LANES), b = round_up(B->columns, LANES);
    REAL *rows = (REAL *)split->scratch + part * NAME(thin_scratch_size)(job);
    REAL *other = rows + TILE_ROWS * a, *small = other + TILE_ROWS * b;
    if (step == 0) {
        memset(rows, 0, NAME(thin_scratch_size)(job) * sizeof(REAL));
        if (!job->transposed) NAME(pack_rows)(small, b, B, 0, B->rows);
    }
    const Range now = step_of(share_of(A->rows, part, split->parts, BAND), step, TILE_ROWS);
    const int64_t top = now.first, height = now.end - top;
    if (height <= 0) return 0;
    NAME(pack_rows)(rows, a, A, top, height);
    if (job->transposed) {
        NAME(pack_rows)(other, b, B, top, height);
        NAME(multiply)(A->columns, b, height, rows, 1, a, other, b, small, b, 1, 0);
        return 1;
    }
    NAME(multiply)(height, b, A->columns, rows, a, 1, small, b, other, b, 0, 0);
    for (int64_t i = 0; i < height; i++)
        NAME(unpad)((REAL *)job->result + (top + i) * B->columns, other + i * b, B->columns, 0);
    return 1;
}

FUNCTION int NAME(thin_product)(Machine *machine, Product *job) {
    const int64_t m = job->A.rows, k = job->A.columns, n = job->B.columns;
    const int64_t parts = parts_for(machine, (double)m * k * n, m / TILE_ROWS + 1);
    const int64_t size = NAME(thin_scratch_size)(job), b = round_up(n, LANES);
    char *memory = malloc(64 + parts * size * sizeof(REAL));
    if (!memory) return 1;
    REAL *scratch = aligned(memory);
    if (!job->transposed) prefer_huge_pages(job->result, m * n * sizeof(REAL));
    const int failed = run_steps(machine, NAME(thin_tile), &(Split){job, parts, scratch}, parts);
    for (int64_t part = 0; part < parts && job->transposed && !failed; part++) {
        const REAL *small = scratch + (part + 1) * size - round_up(k + BAND, LANES) * b;
        for (int64_t i = 0; i < k; i++) NAME(unpad)((REAL *)job->result + i * n, small + i * b, n, part > 0);
    }
    free(memory);
    return failed;
}
