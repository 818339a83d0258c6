/* One step of L-BFGS in its compact form.
 * Functions return 1 if memory ran out or they were interrupted, else 0. */

/* result = from · the preconditioner, without gamma. */
FUNCTION int NAME(precondition)(Machine *machine, const Direction *job, REAL *from, REAL *result) {
    const int64_t rank = job->rank, rows = job->W_rows + job->H_columns, split = job->W_rows * rank;
    int failed = 0;
    if (job->blocks) failed |= NAME(multiply_batch)(machine, &(Batch){job->blocks, from, result, rows, rank});
    if (job->for_W)
        failed |= NAME(thin_product)(machine, &(Product){{from, job->W_rows, rank, rank, 1},
                                                         {job->for_W, rank, rank, rank, 1}, result, 0});
    if (job->for_H)
        failed |= NAME(thin_product)(machine, &(Product){{from + split, job->H_columns, rank, rank, 1},
                                                         {job->for_H, rank, rank, rank, 1}, result + split, 0});
    for (int64_t i = 0; job->row_sizes && i < rows; i++) {
        const REAL size = ((const REAL *)job->row_sizes)[i];
        for (int64_t j = 0; j < rank; j++) result[i * rank + j] *= size;
    }
    if (job->has_offset) result[rows * rank] = from[rows * rank] * (REAL)job->for_offset;
    return failed;
}

/* Enter the newest pair in R's inverse, given the product of each step with its change y. */
FUNCTION void NAME(take_in)(const Direction *job, int64_t count, const double *products, double y_size) {
    const int64_t k = job->capacity, newest = (job->seen - 1) % k;
    REAL *R_inverse = job->R_inverse;
    const double sy = ((REAL *)job->diagonal)[newest] = (REAL)products[newest];
    for (int64_t i = 0; i < k; i++) R_inverse[newest * k + i] = R_inverse[i * k + newest] = 0;
    if (!(sy > job->least)) return; /* it does not curve upwards */
    for (int64_t i = 0; i < count; i++) {
        double sum = 0;
        for (int64_t j = 0; j < count; j++) sum += R_inverse[i * k + j] * products[j];
        R_inverse[i * k + newest] = (REAL)(((i == newest) - sum) / sy);
    }
    if (y_size > 0) *(REAL *)job->gamma = (REAL)(sy / y_size);
}

/* Append (each of `count` rows, `other`) to a list of pairs. Returns its new end. */
INLINE const void **NAME(pair_up)(const void **list, const REAL *rows, int64_t count, int64_t length,
                                  const REAL *other) {
    for (int64_t i = 0; i < count; i++) *list++ = rows + i * length, *list++ = other;
    return list;
}

/* result = weights[0] · first + Σ weights[1 + i] · rows[i]. It may be one of those. */
FUNCTION int NAME(add_up_rows)(Machine *machine, const void **list, double *weights, const REAL *first,
                               const REAL *rows, int64_t count, int64_t length, REAL *result) {
    list[0] = first;
    for (int64_t i = 0; i < count; i++) list[1 + i] = rows + i * length;
    return NAME(combine)(machine, &(Vectors){list, weights, 1 + count, length, result});
}

FUNCTION int NAME(direction)(Machine *machine, Direction *job) {
    const int64_t factors = (job->W_rows + job->H_columns) * job->rank, n = factors + job->has_offset;
    const int64_t k = job->capacity, count = least(job->seen, k), room = 2 * k + 3;
    const REAL *R_inverse = job->R_inverse, *diagonal = job->diagonal, *x = job->x, *plain = job->gradient;
    REAL *S = job->S, *Y = job->Y, *step = S + job->seen % k * n;
    double *found = malloc(room * (3 * sizeof(double) + 2 * sizeof(void *)) + 64 + n * sizeof(REAL));
    if (!found) return 1;
    double *alpha = found + room, *weights = alpha + room;
    const void **list = (const void **)(weights + room), **end;
    REAL *first = aligned((char *)(list + 2 * room));
    REAL *gradient = job->next_x; /* which is not needed until the end */
    prefer_huge_pages(first, n * sizeof(REAL));

    if (job->add_up) pause_no_more(machine); /* the other processes would wait for ever */
    int failed = NAME(add_up_rows)(machine, list, (double[]){1, job->l2}, plain, x, job->l2 != 0, n, gradient);
    if (job->has_offset) gradient[factors] = plain[factors];
    end = NAME(pair_up)(list, S, count, n, gradient);
    if (job->waiting) {
        REAL *y = Y + (job->seen - 1) % k * n;
        if (job->before) {
            const REAL *before = job->before, *after = job->after;
            const void *terms[] = {after, before, S + (y - Y)};
            failed |= NAME(combine)(machine, &(Vectors){terms, (double[]){1, -1, job->last_l2}, 3, factors, y});
            if (job->has_offset) y[factors] = after[factors] - before[factors];
        }
        if (job->refit) failed |= NAME(precondition)(machine, job, y, first);
        end = NAME(pair_up)(NAME(pair_up)(end, S, count, n, y), y, job->refit, n, first);
    }
    failed |= NAME(dots)(machine, &(Vectors){list, found, (end - list) / 2, n, NULL});
    if (job->add_up && count) job->add_up(found, (end - list) / 2);
    if (job->waiting && !failed) NAME(take_in)(job, count, found + count, job->refit ? found[2 * count] : 0);

    weights[0] = 1;
    for (int64_t i = 0; i < count; i++) {
        alpha[i] = 0;
        for (int64_t j = 0; j < count; j++) alpha[i] += R_inverse[i * k + j] * found[j];
        weights[1 + i] = -alpha[i];
    }
    failed |= NAME(add_up_rows)(machine, list, weights, gradient, Y, count, n, gradient);
    failed |= NAME(precondition)(machine, job, gradient, first);
    NAME(pair_up)(list, Y, count, n, first);
    failed |= NAME(dots)(machine, &(Vectors){list, found, count, n, NULL});
    if (job->add_up && count) job->add_up(found, count);
    if (failed) {
        free(found);
        return 1;
    }
    pause_no_more(machine); /* up to here, a second try gives the same; now the oldest step is lost */

    const double gamma = *(REAL *)job->gamma;
    weights[0] = -gamma;
    for (int64_t i = 0; i < count; i++) {
        weights[1 + i] = 0;
        for (int64_t j = 0; j < count; j++)
            weights[1 + i] -= R_inverse[j * k + i] * (diagonal[j] * alpha[j] - gamma * found[j]);
    }
    failed |= NAME(add_up_rows)(machine, list, weights, first, S, count, n, step);
    failed |= NAME(add_up_rows)(machine, list, (double[]){1, 1}, x, step, 1, n, job->next_x);

    const void *last[] = {job->next_x, job->next_x, step, plain, step, x};
    failed |= NAME(dots)(machine, &(Vectors){last, found, 3, factors, NULL});
    job->size = found[0], job->half_slope = found[1] + job->l2 * found[2], job->offset = 0;
    if (job->has_offset) {
        job->offset = ((REAL *)job->next_x)[factors];
        job->half_slope += (double)step[factors] * plain[factors];
    }
    free(found);
    return failed;
}
