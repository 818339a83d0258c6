/* Dot products and weighted sums of many vectors in one sweep of memory, a piece at a time. */

FUNCTION void NAME(dots_part)(void *context, int64_t part) {
    const Split *split = context;
    const Vectors *job = split->job;
    double *sums = (double *)split->scratch + part * round_up(job->count, 8);
    const Range own = share_of(job->length, part, split->parts, PIECE);
    for (int64_t k = 0; k < job->count; k++) sums[k] = 0;
    for (int64_t from = own.first; from < own.end; from += PIECE) {
        const int64_t length = least(PIECE, own.end - from);
        for (int64_t k = 0; k < job->count; k++) {
            const REAL *a = (const REAL *)job->vectors[2 * k] + from;
            const REAL *b = (const REAL *)job->vectors[2 * k + 1] + from;
            vector four[4] = {{0}};
            int64_t j = 0;
            for (; j + 4 * LANES <= length; j += 4 * LANES)
                UNROLL for (int v = 0; v < 4; v++) four[v] += AT(a + j + v * LANES) * AT(b + j + v * LANES);
            for (; j < length; j += LANES) {
                const int64_t rest = least(LANES, length - j);
                four[0] += NAME(load_first)(a + j, rest) * NAME(load_first)(b + j, rest);
            }
            sums[k] += NAME(fold)((four[0] + four[1]) + (four[2] + four[3]));
        }
    }
}

FUNCTION int NAME(dots)(Machine *machine, Vectors *job) {
    if (interrupted(machine)) return 1;
    const int64_t parts = parts_for(machine, 2.0 * job->count * job->length, job->length / PIECE + 1);
    const int64_t stride = round_up(job->count, 8);
    double *sums = malloc((parts * stride + 1) * sizeof(double));
    if (!sums) return 1;
    run_parts(machine, NAME(dots_part), &(Split){job, parts, sums}, parts);
    for (int64_t k = 0; k < job->count; k++) {
        job->numbers[k] = 0;
        for (int64_t part = 0; part < parts; part++) job->numbers[k] += sums[part * stride + k];
    }
    free(sums);
    return 0;
}

FUNCTION void NAME(combine_part)(void *context, int64_t part) {
    const Split *split = context;
    const Vectors *job = split->job;
    const REAL *const *terms = (const REAL *const *)job->vectors, *weights = split->scratch;
    REAL *result = job->result;
    const int64_t count = job->count;
    const Range own = share_of(job->length, part, split->parts, PIECE);
    int64_t j = own.first;
    for (; j + 4 * LANES <= own.end; j += 4 * LANES) {
        vector four[4] = {{0}};
        for (int64_t k = 0; k < count; k++)
            UNROLL for (int v = 0; v < 4; v++) four[v] += weights[k] * AT(terms[k] + j + v * LANES);
        UNROLL for (int v = 0; v < 4; v++) AT(result + j + v * LANES) = four[v];
    }
    for (; j < own.end; j += LANES) {
        const int64_t rest = least(LANES, own.end - j);
        vector sum = {0};
        for (int64_t k = 0; k < count; k++) sum += weights[k] * NAME(load_first)(terms[k] + j, rest);
        NAME(store_first)(result + j, sum, rest);
    }
}

FUNCTION int NAME(combine)(Machine *machine, Vectors *job) {
    if (interrupted(machine)) return 1;
    const int64_t parts = parts_for(machine, 2.0 * job->count * job->length, job->length / PIECE + 1);
    REAL *weights = malloc(job->count * sizeof(REAL));
    if (!weights) return 1;
    for (int64_t k = 0; k < job->count; k++) weights[k] = (REAL)job->numbers[k];
    prefer_huge_pages(job->result, job->length * sizeof(REAL));
    run_parts(machine, NAME(combine_part), &(Split){job, parts, weights}, parts);
    free(weights);
    return 0;
}
