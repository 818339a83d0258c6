/* Stacks of small symmetric positive definite matrices, where BLAS spends its time on calls. */

/* Gauss-Jordan in place, on rows of `padded` values. Such a matrix needs no pivoting. */
INLINE void NAME(invert)(REAL *A, int64_t rank, int64_t padded, REAL *column) {
    vector places;
    UNROLL for (int lane = 0; lane < LANES; lane++) places[lane] = lane;
    for (int64_t k = 0; k < rank; k++) {
        for (int64_t i = 0; i < rank; i++) column[i] = A[i * padded + k];
        const REAL inverse = 1 / column[k];
        for (int64_t j = 0; j < padded; j += LANES) {
            condition others = NONZERO(places - (REAL)(k - j));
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
    const Blocks *blocks = split->job;
    const int64_t count = blocks->count, rank = blocks->rank;
    const int64_t padded = round_up(rank, LANES);
    REAL *A = (REAL *)split->scratch + part * (rank + 2) * padded;
    for (int64_t b = count * part / split->parts; b < count * (part + 1) / split->parts; b++) {
        REAL *block = (REAL *)blocks->blocks + b * rank * rank;
        NAME(pack)(A, padded, block, rank, rank, rank, 1);
        NAME(invert)(A, rank, padded, A + rank * padded);
        for (int64_t i = 0; i < rank; i++) NAME(unpad)(block + i * rank, A + i * padded, rank, 0);
    }
}

FUNCTION int NAME(invert_blocks)(const Machine *machine, Blocks *blocks) {
    const int64_t rank = blocks->rank, padded = round_up(rank, LANES);
    const double work = 8.0 * blocks->count * rank * rank * padded;
    Split split = {blocks, parts_for(machine, work, blocks->count), NULL};
    char *memory = malloc(64 + split.parts * (rank + 2) * padded * sizeof(REAL));
    if (!memory) return 1;
    split.scratch = aligned(memory);
    run_parts(machine, NAME(invert_part), &split, split.parts);
    free(memory);
    return 0;
}

FUNCTION void NAME(apply_part)(void *context, int64_t part) {
    const Split *split = context;
    const Blocks *blocks = split->job;
    const int64_t count = blocks->count, rank = blocks->rank;
    for (int64_t b = count * part / split->parts; b < count * (part + 1) / split->parts; b++) {
        const REAL *block = (REAL *)blocks->blocks + b * rank * rank;
        const REAL *from = (REAL *)blocks->rows + b * rank;
        for (int64_t j = 0; j < rank; j += LANES) {
            const int64_t width = least(LANES, rank - j);
            vector sum = {0};
            if (b + LANES < count) /* reading on into the next blocks is harmless, and faster */
                for (int64_t i = 0; i < rank; i++) sum += from[i] * AT(block + i * rank + j);
            else
                for (int64_t i = 0; i < rank; i++)
                    sum += from[i] * NAME(load_first)(block + i * rank + j, width);
            NAME(store_first)((REAL *)blocks->result + b * rank + j, sum, width);
        }
    }
}

FUNCTION int NAME(apply_blocks)(const Machine *machine, Blocks *blocks) {
    const double work = 4.0 * blocks->count * blocks->rank * round_up(blocks->rank, LANES);
    Split split = {blocks, parts_for(machine, work, blocks->count), NULL};
    run_parts(machine, NAME(apply_part), &split, split.parts);
    return 0;
}
