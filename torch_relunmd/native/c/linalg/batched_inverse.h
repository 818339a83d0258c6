/* Batches of small symmetric positive definite matrices, where BLAS spends its time on calls. */

/* Gauss-Jordan in place, on rows of `padded` values. Such a matrix needs no pivoting. */
INLINE void NAME(invert)(REAL *A, int64_t rank, int64_t padded, REAL *column) {
    for (int64_t k = 0; k < rank; k++) {
        for (int64_t i = 0; i < rank; i++) column[i] = A[i * padded + k];
        const REAL inverse = 1 / column[k];
        for (int64_t j = 0; j < padded; j += LANES) {
            condition others = NONZERO(NAME(lane_indices)() - (REAL)(k - j));
            vector row = KEEP(others, AT(A + k * padded + j)) + KEEP(~others, (vector){0} + 1);
            row *= inverse;
            for (int64_t i = 0; i < rank; i++)
                AT(A + i * padded + j) = KEEP(others, AT(A + i * padded + j)) - column[i] * row;
            AT(A + k * padded + j) = row;
        }
    }
}

FUNCTION int NAME(invert_some)(void *context, int64_t part, int64_t step) {
    const Split *split = context;
    const Batch *batch = split->job;
    const int64_t rank = batch->rank, padded = round_up(rank, LANES);
    const Range own = share_of(batch->count, part, split->parts, 1), now = step_of(own, step, STEP_MATRICES);
    REAL *A = (REAL *)split->scratch + part * (rank + 2) * padded;
    for (int64_t b = now.first; b < now.end; b++) {
        REAL *matrix = (REAL *)batch->matrices + b * rank * rank;
        if (batch->rows) {
            const REAL *triangle = (const REAL *)batch->rows + b * (rank * (rank + 1) / 2);
            for (int64_t i = 0; i < rank; i++)
                for (int64_t j = i; j < rank; j++) A[i * padded + j] = A[j * padded + i] = *triangle++;
        } else {
            NAME(pack)(A, padded, matrix, rank, rank, rank, 1);
        }
        if (batch->damping) {
            REAL ridge = 0;
            for (int64_t i = 0; i < rank; i++) ridge += A[i * padded + i];
            ridge *= (REAL)batch->damping / rank;
            for (int64_t i = 0; i < rank; i++) A[i * padded + i] += ridge > 0 ? ridge : 1;
        }
        NAME(invert)(A, rank, padded, A + rank * padded);
        for (int64_t i = 0; i < rank; i++) NAME(unpad)(matrix + i * rank, A + i * padded, rank, 0);
    }
    return now.end < own.end;
}

FUNCTION int NAME(invert_batch)(Machine *machine, Batch *batch) {
    const int64_t rank = batch->rank, padded = round_up(rank, LANES);
    const double work = 8.0 * batch->count * rank * rank * padded;
    Split split = {batch, parts_for(machine, work, batch->count), NULL};
    char *memory = calloc(64 + split.parts * (rank + 2) * padded * sizeof(REAL), 1);
    if (!memory) return 1;
    split.scratch = aligned(memory);
    prefer_huge_pages(batch->matrices, batch->count * rank * rank * sizeof(REAL));
    const int failed = run_steps(machine, NAME(invert_some), &split, split.parts);
    free(memory);
    return failed;
}

FUNCTION int NAME(some_outer_triangles)(void *context, int64_t part, int64_t step) {
    const Split *split = context;
    const Batch *batch = split->job;
    const int64_t rank = batch->rank, size = rank * (rank + 1) / 2;
    const Range own = share_of(batch->count, part, split->parts, 1), now = step_of(own, step, STEP_MATRICES);
    for (int64_t b = now.first; b < now.end; b++) {
        const REAL *row = (const REAL *)batch->rows + b * rank;
        REAL *to = (REAL *)batch->result + b * size;
        for (int64_t i = 0; i < rank; to += rank - i, i++)
            if (b + LANES < own.end) /* what spills over is overwritten next, and that is faster */
                for (int64_t j = i; j < rank; j += LANES) AT(to + j - i) = row[i] * AT(row + j);
            else
                for (int64_t j = i; j < rank; j++) to[j - i] = row[i] * row[j];
    }
    return now.end < own.end;
}

FUNCTION int NAME(outer_triangles)(Machine *machine, Batch *batch) {
    const int64_t entries = batch->count * (batch->rank * (batch->rank + 1) / 2);
    Split split = {batch, parts_for(machine, 8.0 * entries, batch->count), NULL};
    prefer_huge_pages(batch->result, entries * sizeof(REAL));
    return run_steps(machine, NAME(some_outer_triangles), &split, split.parts);
}

FUNCTION int NAME(multiply_some)(void *context, int64_t part, int64_t step) {
    const Split *split = context;
    const Batch *batch = split->job;
    const int64_t count = batch->count, rank = batch->rank;
    const Range own = share_of(count, part, split->parts, 1), now = step_of(own, step, STEP_MATRICES);
    for (int64_t b = now.first; b < now.end; b++) {
        const REAL *matrix = (REAL *)batch->matrices + b * rank * rank;
        const REAL *from = (REAL *)batch->rows + b * rank;
        for (int64_t j = 0; j < rank; j += LANES) {
            const int64_t width = least(LANES, rank - j);
            vector sum = {0};
            if (b + LANES < count) /* reading on into the next matrices is harmless, and faster */
                for (int64_t i = 0; i < rank; i++) sum += from[i] * AT(matrix + i * rank + j);
            else
                for (int64_t i = 0; i < rank; i++)
                    sum += from[i] * NAME(load_first)(matrix + i * rank + j, width);
            NAME(store_first)((REAL *)batch->result + b * rank + j, sum, width);
        }
    }
    return now.end < own.end;
}

FUNCTION int NAME(multiply_batch)(Machine *machine, Batch *batch) {
    const double work = 4.0 * batch->count * batch->rank * round_up(batch->rank, LANES);
    Split split = {batch, parts_for(machine, work, batch->count), NULL};
    return run_steps(machine, NAME(multiply_some), &split, split.parts);
}
