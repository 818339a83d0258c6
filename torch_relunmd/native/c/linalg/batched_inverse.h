/* Batches of small symmetric positive definite matrices, where BLAS spends its time on calls. */

/* Gauss-Jordan in place, on rows of `padded` values. Such a matrix needs no pivoting. */
INLINE void NAME(invert)(REAL *A, int64_t rank, int64_t padded, REAL *column) {
    vector lane_indices;
    UNROLL for (int lane = 0; lane < LANES; lane++) lane_indices[lane] = lane;
    for (int64_t k = 0; k < rank; k++) {
        for (int64_t i = 0; i < rank; i++) column[i] = A[i * padded + k];
        const REAL inverse = 1 / column[k];
        for (int64_t j = 0; j < padded; j += LANES) {
            condition others = NONZERO(lane_indices - (REAL)(k - j));
            vector row = KEEP(others, AT(A + k * padded + j)) + KEEP(~others, (vector){0} + 1);
            row *= inverse;
            for (int64_t i = 0; i < rank; i++)
                AT(A + i * padded + j) = KEEP(others, AT(A + i * padded + j)) - column[i] * row;
            AT(A + k * padded + j) = row;
        }
    }
}

FUNCTION void NAME(invert_part)(void *context, int64_t part) {
    const Split *split = context;
    const Batch *batch = split->job;
    const int64_t count = batch->count, rank = batch->rank;
    const int64_t padded = round_up(rank, LANES);
    REAL *A = (REAL *)split->scratch + part * (rank + 2) * padded;
    for (int64_t b = count * part / split->parts; b < count * (part + 1) / split->parts; b++) {
        REAL *matrix = (REAL *)batch->matrices + b * rank * rank;
        NAME(pack)(A, padded, matrix, rank, rank, rank, 1);
        NAME(invert)(A, rank, padded, A + rank * padded);
        for (int64_t i = 0; i < rank; i++) NAME(unpad)(matrix + i * rank, A + i * padded, rank, 0);
    }
}

FUNCTION int NAME(invert_batch)(const Machine *machine, Batch *batch) {
    const int64_t rank = batch->rank, padded = round_up(rank, LANES);
    const double work = 8.0 * batch->count * rank * rank * padded;
    Split split = {batch, parts_for(machine, work, batch->count), NULL};
    char *memory = malloc(64 + split.parts * (rank + 2) * padded * sizeof(REAL));
    if (!memory) return 1;
    split.scratch = aligned(memory);
    run_parts(machine, NAME(invert_part), &split, split.parts);
    free(memory);
    return 0;
}

FUNCTION void NAME(multiply_batch_part)(void *context, int64_t part) {
    const Split *split = context;
    const Batch *batch = split->job;
    const int64_t count = batch->count, rank = batch->rank;
    for (int64_t b = count * part / split->parts; b < count * (part + 1) / split->parts; b++) {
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
}

FUNCTION int NAME(multiply_batch)(const Machine *machine, Batch *batch) {
    const double work = 4.0 * batch->count * batch->rank * round_up(batch->rank, LANES);
    Split split = {batch, parts_for(machine, work, batch->count), NULL};
    run_parts(machine, NAME(multiply_batch_part), &split, split.parts);
    return 0;
}
