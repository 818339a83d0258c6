/* Encode new keys, pick some for each query, and read those. One part serves the query heads that
 * share a head of keys, so no result depends on the batch or the threads. */

/* Rows are padded to whole vectors. In `query` and `weights` the lanes are a group's heads. */
typedef struct {
    const Attention *job;
    int64_t sample, head, width, value_width, rank, group;
    REAL *rows, *products, *map, *query, *thin, *scores, *closed, *shares, *tops, *weights;
    int32_t *list;
} NAME(Reader);

/* Rows of a head as padded REALs: those listed, or without a list, `count` from `first` on. */
FUNCTION void NAME(widen)(const NAME(Reader) *reader, const Heads *all, int64_t first,
                          const int32_t *list, int64_t count, int64_t width) {
    for (int64_t i = 0; i < count; i++) {
        const char *from = row_of(all, reader->sample, reader->head, first + (list ? list[i] : i));
        REAL *restrict to = reader->rows + i * round_up(width, LANES);
        if (all->format == FLOAT32)
            for (int64_t j = 0; j < width; j++) to[j] = entry(from, j, FLOAT32);
        else if (all->format == BFLOAT16)
            for (int64_t j = 0; j < width; j++) to[j] = entry(from, j, BFLOAT16);
        else
            for (int64_t j = 0; j < width; j++) to[j] = entry(from, j, FLOAT16);
    }
}

/* The widened rows times a matrix with a row for each of a key's entries. */
INLINE void NAME(project)(const NAME(Reader) *reader, int64_t count, const REAL *by, int64_t width,
                          REAL *to) {
    NAME(multiply)(count, width, reader->job->width, reader->rows, reader->width, 1, by, width, to,
                   width, 0, 0);
}

INLINE void NAME(load_map)(const NAME(Reader) *reader, const float *maps) {
    const int64_t width = reader->job->width, rank = reader->job->rank;
    for (int64_t i = 0; i < width; i++)
        for (int64_t c = 0; c < rank; c++)
            reader->map[i * reader->rank + c] = maps[(reader->head * width + i) * rank + c];
}

FUNCTION void NAME(encode)(const NAME(Reader) *reader) {
    const Attention *job = reader->job;
    NAME(load_map)(reader, job->key_map);
    for (int64_t first = job->coded; first < job->length; first += ROWS_AT_ONCE) {
        const int64_t count = least(ROWS_AT_ONCE, job->length - first);
        NAME(widen)(reader, &job->keys, first, NULL, count, job->width);
        NAME(project)(reader, count, reader->map, reader->rank, reader->products);
        for (int64_t c = 0; c < job->rank; c++) {
            int8_t *codes = (int8_t *)row_of(&job->codes, reader->sample, reader->head, c) + first;
            const REAL offset = job->key_offset[reader->head * job->rank + c];
            for (int64_t i = 0; i < count; i++) {
                const REAL code = reader->products[i * reader->rank + c] + offset;
                codes[i] = (int8_t)rintf(code > 127 ? 127 : code > -127 ? code : -127);
            }
        }
    }
}

/* Call `score` or `add_codes` for a group's heads, four at a time. */
#define ON_HEADS(function, count)                                                             \
    NAME(function)(count, reader->thin + g * reader->rank, reader->rank, job->rank,           \
                   (int8_t *)row_of(&job->codes, reader->sample, reader->head, 0) + first,    \
                   job->codes.row, reader->scores + g * span, span)
#define OVER_CODES(function)                                                                  \
    for (int64_t g = 0, left = job->group; left > 0; g += 4, left -= 4)                       \
        left == 1   ? ON_HEADS(function, 1)                                                   \
        : left == 2 ? ON_HEADS(function, 2)                                                   \
        : left == 3 ? ON_HEADS(function, 3)                                                   \
                    : ON_HEADS(function, 4);

/* List the keys to read, counted from `first`: the `fixed` ones, and then those picked. */
FUNCTION int64_t NAME(choose)(const NAME(Reader) *reader, const char *allowed, int64_t first,
                              int64_t length, int64_t span, int64_t *fixed) {
    const Attention *job = reader->job;
    REAL *closed = reader->closed;
    int64_t open = length, count = 0;
    memset(closed, 0, length * sizeof(REAL));
    if (allowed && memchr(allowed + first, 0, length))
        for (int64_t j = 0; j < length; j++)
            if (!allowed[first + j]) closed[j] = -INFINITY, open--;
    const int64_t budget = most(job->budgets[reader->head], job->sinks + job->recent + 1);
    const int is_dense = open <= most(budget, job->dense_up_to);
    for (int64_t j = 0; count < (is_dense ? open : job->sinks); j++)
        if (!closed[j]) closed[reader->list[count++] = j] = -INFINITY;
    for (int64_t j = length - 1; !is_dense && count < job->sinks + job->recent; j--)
        if (!closed[j]) closed[reader->list[count++] = j] = -INFINITY;
    *fixed = count;
    if (is_dense) return count;
    for (int64_t j = length; j < span; j++) closed[j] = -INFINITY;
    memset(reader->shares, 0, span * sizeof(REAL));
    OVER_CODES(score)
    for (int64_t g = 0; g < job->group; g++)
        NAME(add_softmax)(reader->scores + g * span, closed, reader->shares, span);
    return count + NAME(pick)(reader->shares, span, budget - count, reader->tops, reader->list + count);
}

/* Turn the true scores of the listed keys into their weights, and the next row into the weight of
 * all others. `thin` gets the code whose predicted value stands for those. */
FUNCTION void NAME(weigh)(const NAME(Reader) *reader, int64_t first, int64_t span, int64_t fixed,
                          int64_t count) {
    const Attention *job = reader->job;
    const int64_t group = reader->group, picked = count - fixed;
    const REAL part = 1 / (picked + job->prior); /* of the unread weight, for each picked key */
    REAL *weights = reader->weights, *unread = weights + count * group, rests[job->group];
    for (int64_t g = 0; g < group; g++) unread[g] = -INFINITY;
    for (int64_t g = 0; picked && g < job->group; g++) {
        REAL *numerators = reader->scores + g * span;
        double excess = 0, product = 1;
        for (int64_t i = fixed; i < count; i++) {
            excess += weights[i * group + g];
            product *= numerators[reader->list[i]];
            numerators[reader->list[i]] = 0;
            if (product < 1e-200 || i == count - 1) excess -= log(product), product = 1;
        }
        vector rest = {0};
        for (int64_t j = 0; j < span; j += LANES) rest += AT(numerators + j);
        unread[g] = log(rests[g] = NAME(fold)(rest)) + excess / picked;
        for (int64_t i = fixed; i < count; i++) numerators[reader->list[i]] = -part * rests[g];
    }
    if (picked) OVER_CODES(add_codes)
    for (int64_t g = 0; picked && g < job->group; g++)
        for (int64_t c = 0; c < job->rank; c++) reader->thin[g * reader->rank + c] /= rests[g];
    for (int64_t g = 0; g < group; g += LANES) {
        vector top = AT(unread + g), sum = {0};
        for (int64_t i = 0; i < count; i++) top = NAME(larger)(top, AT(weights + i * group + g));
        for (int64_t i = 0; i <= count; i++)
            sum += AT(weights + i * group + g) = NAME(exponential)(AT(weights + i * group + g) - top);
        for (int64_t i = fixed; i < count; i++) AT(weights + i * group + g) += part * AT(unread + g);
        for (int64_t i = 0; i <= count; i++) AT(weights + i * group + g) *= 1 / sum;
    }
}

FUNCTION void NAME(answer)(const NAME(Reader) *reader, int64_t query) {
    const Attention *job = reader->job;
    const int64_t sample = reader->sample, head = reader->head, group = reader->group;
    const char *allowed = job->allowed.data ? row_of(&job->allowed, sample, 0, query) : NULL;
    int64_t first = 0, end = job->length, fixed;
    while (allowed && first < end && !allowed[first]) first++;
    while (allowed && first < end && !allowed[end - 1]) end--;
    for (int64_t g = 0; g < job->group; g++) {
        const char *from = row_of(&job->query, sample, head * job->group + g, query);
        for (int64_t j = 0; j < job->width; j++)
            reader->rows[g * reader->width + j] = reader->query[j * group + g] =
                entry(from, j, job->query.format) * (REAL)job->scale;
    }
    NAME(project)(reader, job->group, reader->map, reader->rank, reader->thin);
    const int64_t span = round_up(end - first, CODE_STEP);
    const int64_t count = NAME(choose)(reader, allowed, first, end - first, span, &fixed);
    for (int64_t i = 0; i < count; i++) {
        const int64_t row = first + reader->list[i];
        for (int64_t byte = 0; byte < job->width * (job->keys.format ? 2 : 4); byte += 64)
            __builtin_prefetch(row_of(&job->keys, sample, head, row) + byte, 0, 2);
        for (int64_t byte = 0; byte < job->value_width * (job->values.format ? 2 : 4); byte += 64)
            __builtin_prefetch(row_of(&job->values, sample, head, row) + byte, 0, 2);
    }
    for (int64_t i = 0; i < count; i += ROWS_AT_ONCE) {
        const int64_t some = least(ROWS_AT_ONCE, count - i);
        NAME(widen)(reader, &job->keys, first, reader->list + i, some, job->width);
        NAME(project)(reader, some, reader->query, group, reader->weights + i * group);
    }
    NAME(weigh)(reader, first, span, fixed, count);
    const int64_t width = job->value_width, padded = reader->value_width;
    for (int64_t i = 0; i < count; i += ROWS_AT_ONCE) {
        const int64_t some = least(ROWS_AT_ONCE, count - i);
        NAME(widen)(reader, &job->values, first, reader->list + i, some, width);
        NAME(multiply)(job->group, padded, some, reader->weights + i * group, 1, group, reader->rows,
                       padded, reader->products, padded, i > 0, 0);
    }
    const float *value_map = job->value_map + head * (job->rank + 1) * width;
    for (int64_t g = 0; g < job->group; g++) {
        float *restrict output =
            job->output + (((sample * job->queries + query) * job->heads + head) * job->group + g) * width;
        /* A query that may see no key gives zeros. */
        for (int64_t j = 0; j < width; j++) output[j] = count ? reader->products[g * padded + j] : 0;
        for (int64_t c = 0; count > fixed && c <= job->rank; c++) {
            const REAL share = job->prior / (count - fixed + job->prior);
            const REAL code = c < job->rank ? reader->thin[g * reader->rank + c] : share;
            const REAL weight = reader->weights[count * group + g] * code;
            for (int64_t j = 0; j < width; j++) output[j] += weight * value_map[c * width + j];
        }
    }
}

FUNCTION void NAME(attend_part)(void *context, int64_t part) {
    Split *split = context;
    const Attention *job = split->job;
    NAME(Reader) reader = {job, part / job->heads, part % job->heads,
                           round_up(job->width, LANES), round_up(job->value_width, LANES),
                           round_up(job->rank, LANES), round_up(job->group, LANES)};
    const int64_t span = round_up(job->length, CODE_STEP);
    const int64_t height = most(ROWS_AT_ONCE, round_up(job->group, BAND));
    const int64_t widest = most(most(reader.width, reader.value_width), reader.rank);
    const int64_t read =
        least(most(job->budgets[reader.head], job->dense_up_to), span) + job->sinks + job->recent;
    const int64_t small = 3 * height * widest + reader.width * (reader.rank + reader.group) +
                          (read + 2 * BAND) * reader.group;
    char *memory = malloc((small + (job->group + 4) * span + read) * sizeof(REAL) + 64);
    if (!memory) return __atomic_store_n(&split->parts, 0, __ATOMIC_RELAXED);
    /* Products run over the padding, where stray denormal numbers would be slow. */
    reader.rows = memset(aligned(memory), 0, small * sizeof(REAL));
    reader.products = reader.rows + height * widest;
    reader.thin = reader.products + height * widest;
    reader.map = reader.thin + height * widest;
    reader.query = reader.map + reader.width * reader.rank;
    reader.weights = reader.query + reader.width * reader.group;
    reader.closed = reader.rows + small;
    reader.shares = reader.closed + span;
    reader.tops = reader.shares + span;
    reader.scores = reader.tops + span;
    reader.list = (int32_t *)(reader.scores + job->group * span);
    NAME(encode)(&reader);
    NAME(load_map)(&reader, job->query_map);
    for (int64_t query = 0; query < job->queries; query++) NAME(answer)(&reader, query);
    free(memory);
}

FUNCTION int NAME(attend)(const Machine *machine, Attention *job) {
    Split split = {job, job->batch * job->heads, NULL}; /* a part without memory zeroes `parts` */
    run_parts(machine, NAME(attend_part), &split, split.parts);
    return !split.parts;
}
