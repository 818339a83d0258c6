/* The residual pass on a shortlist: only X's nonzeros and the entries named there are computed.
 * Each row adds up its nonzeros and then its other positive entries, both by rising column. So the
 * result is the same to the last bit for every list that holds all the positive entries. */

/* The values of Θ at these entries, DOTS at a time. */
INLINE void NAME(evaluate)(NAME(RowEntries) entries, const Sweep *sweep, const REAL *w) {
    const int64_t width = sweep->rank_width;
    const REAL *Ht = sweep->H, offset = (REAL)sweep->offset;
    memset(entries.columns + entries.count, 0, DOTS * sizeof(int32_t));
    for (int64_t k = 0; k < entries.count; k += DOTS) {
        const REAL *h[DOTS];
        vector sums[DOTS];
        UNROLL for (int d = 0; d < DOTS; d++)
            h[d] = Ht + entries.columns[k + d] * width, sums[d] = AT(w) * AT(h[d]);
        for (int64_t j = LANES; j < width; j += LANES)
            UNROLL for (int d = 0; d < DOTS; d++) sums[d] += AT(w + j) * AT(h[d] + j);
        UNROLL for (int d = 0; d < DOTS; d++) entries.values[k + d] = NAME(fold)(sums[d]) + offset;
    }
}

/* Keep the known zeros of X among the columns from `*at` on (all, if NULL) where Θ is positive. */
FUNCTION int64_t NAME(find_positive)(NAME(RowEntries) entries, const Sweep *sweep, const REAL *w,
                                     const NAME(Rule) *rule, int64_t row, const uint8_t *marks,
                                     const int32_t *columns, int64_t *at, int64_t stop) {
    const int64_t first = sweep->first, end = first + sweep->width;
    const int64_t lowest = sweep->entries->upper ? row + 1 - first : 0;
    const uint8_t known_zero = sweep->entries->lists_known ? IN_MASK : 0;
    if (columns) {
        entries.count = count_below(columns + *at, stop - *at, end);
        for (int64_t k = 0, from = *at; k < entries.count; k++)
            entries.columns[k] = columns[from + k] - first;
        *at += entries.count;
    } else {
        for (entries.count = 0; entries.count < end - first; entries.count++)
            entries.columns[entries.count] = entries.count;
    }
    NAME(evaluate)(entries, sweep, w);
    /* Through words of bits: where a store's address depends on data, later loads may wait for it. */
    int64_t count = 0;
    for (int64_t k = 0; k < entries.count; k += 64) {
        uint64_t kept = NAME(positive_bits)(entries.values + k, rule->is_signed, rule->shift) &
                        bits_below(entries.count - k);
        for (uint64_t bits = kept; bits; bits &= bits - 1) {
            const int64_t j = entries.columns[k + __builtin_ctzll(bits)];
            kept ^= bits & -bits & -(uint64_t)((marks[j] != known_zero) | (j < lowest));
        }
        for (; kept; kept &= kept - 1, count++) {
            const int64_t from = k + __builtin_ctzll(kept);
            entries.columns[count] = entries.columns[from];
            entries.values[count] = entries.values[from];
        }
    }
    return count;
}

/* Merge `more` into `entries`, from the back; an entry in both counts once. Returns the new count. */
INLINE int64_t NAME(merge)(NAME(RowEntries) entries, NAME(RowEntries) more) {
    int64_t a = entries.count, b = more.count, end = a + b, to = end;
    while (b) {
        const int32_t last = a ? entries.columns[a - 1] : -1, other = more.columns[b - 1];
        entries.values[--to] = last > other ? entries.values[a - 1] : more.values[b - 1];
        entries.columns[to] = last > other ? last : other;
        a -= last >= other, b -= other >= last;
    }
    if (to == a) return end;
    memmove(entries.columns + a, entries.columns + to, (end - to) * sizeof(int32_t));
    memmove(entries.values + a, entries.values + to, (end - to) * sizeof(REAL));
    return a + end - to;
}

/* Set the marks of one row's entries within the strip. Returns where the next strip begins. */
INLINE int64_t NAME(mark)(uint8_t *marks, const Sweep *sweep, const Rows *rows, int64_t row,
                          int64_t at, uint8_t mark) {
    const int32_t *columns = rows->columns + at;
    const int64_t first = sweep->first;
    const int64_t count = count_below(columns, rows->row_starts[row + 1] - at, first + sweep->width);
    for (int64_t k = 0; k < count; k++) marks[columns[k] - first] = mark;
    return at + count;
}

/* Turn `count` entries of Θ into residuals. X has `given` nonzeros there, and then zeros. */
INLINE void NAME(row_residuals)(NAME(Tile) *tile, REAL *theta, const REAL *x,
                                const REAL *weights, int64_t given, int64_t count) {
    for (int64_t from = 0; from < count; from += GATHERED) {
        const int64_t length = least(GATHERED, count - from);
        for (int64_t k = 0; k < length; k += LANES) {
            const int64_t some = most(0, least(LANES, given - from - k));
            const condition inside = AT_MOST(NAME(lane_indices)(), (vector){0} + (REAL)(length - k - 1));
            AT(tile->gathered.x + k) = PICK(inside, NAME(load_first)(x + from + k, some), (vector){0} + UNKNOWN);
            if (weights) AT(tile->gathered.weights + k) = NAME(load_first)(weights + from + k, some);
        }
        NAME(residuals)(&tile->rule, theta + from, tile->gathered.x,
                        weights ? tile->gathered.weights : NULL, length, &tile->sums);
    }
}

/* Ask for the rows of `matrix` at these columns. A processor looks ahead for loads by itself, but
 * not past stores whose addresses it has yet to learn. */
INLINE void NAME(fetch_columns)(const REAL *matrix, int64_t width, const int32_t *columns, int64_t count) {
    for (int64_t k = 0; k < count; k++)
        for (int64_t j = 0; j < width; j += 64 / sizeof(REAL))
            __builtin_prefetch(matrix + columns[k] * width + j);
}

/* The nonzeros of one row of E, in `entries`; the losses are added to the tile's. */
INLINE int64_t NAME(shortlist_residual)(NAME(Tile) *tile, NAME(RowEntries) entries,
                                        NAME(RowEntries) spare, uint8_t *marks, const Sweep *sweep,
                                        const REAL *w, const REAL *left_E, int64_t row) {
    const Rows *nonzeros = &sweep->entries->nonzeros, *mask = &sweep->entries->mask;
    const Shortlist *list = sweep->pass->shortlist;
    const NAME(Rule) *rule = &tile->rule;
    const int64_t from = sweep->cursors[row];
    if (mask->row_starts) NAME(mark)(marks, sweep, mask, row, sweep->mask_cursors[row], IN_MASK);
    sweep->cursors[row] = NAME(mark)(marks, sweep, nonzeros, row, from, IN_X);
    entries.count = sweep->cursors[row] - from;
    for (int64_t k = 0; k < entries.count; k++)
        entries.columns[k] = nonzeros->columns[from + k] - sweep->first;
    NAME(fetch_columns)(left_E, sweep->left_width, entries.columns, entries.count);
    NAME(evaluate)(entries, sweep, w);

    NAME(RowEntries) up = {entries.columns + entries.count, entries.values + entries.count, 0};
    if (list->whole_rows && list->whole_rows[row]) {
        up.count = NAME(find_positive)(up, sweep, w, rule, row, marks, NULL, NULL, 0);
    } else {
        up.count = NAME(find_positive)(up, sweep, w, rule, row, marks, list->columns,
                                       &sweep->shortlist_cursors[row], list->stops[row]);
        int64_t at = sweep->first_whole_column;
        if (at < list->whole_column_count) {
            spare.count = NAME(find_positive)(spare, sweep, w, rule, row, marks, list->whole_columns, &at,
                                              list->whole_column_count);
            up.count = NAME(merge)(up, spare);
        }
    }
    for (int64_t k = 0; k < entries.count; k++) marks[entries.columns[k]] = 0;
    if (mask->row_starts)
        sweep->mask_cursors[row] = NAME(mark)(marks, sweep, mask, row, sweep->mask_cursors[row], 0);

    const REAL *x = (const REAL *)nonzeros->values + from;
    const REAL *weights = nonzeros->weights ? (const REAL *)nonzeros->weights + from : NULL;
    NAME(row_residuals)(tile, entries.values, x, weights, entries.count, entries.count + up.count);
    return entries.count + up.count;
}

/* Within a strip, each row's entries lie far from the last row's. */
INLINE void NAME(fetch_row)(const Sweep *sweep, int64_t row) {
    const Rows *nonzeros = &sweep->entries->nonzeros;
    const int32_t *shortlist = sweep->pass->shortlist->columns + sweep->shortlist_cursors[row];
    UNROLL for (int k = 0; k < 3 * 16; k += 16) {
        __builtin_prefetch(nonzeros->columns + sweep->cursors[row] + k);
        __builtin_prefetch((const REAL *)nonzeros->values + sweep->cursors[row] + k);
        __builtin_prefetch(shortlist + 2 * k);
        __builtin_prefetch(shortlist + 2 * k + 16);
    }
}

FUNCTION void NAME(sweep_shortlist)(const Sweep *sweep, NAME(Scratch) scratch, int64_t top,
                                    int64_t height) {
    const int64_t right_width = sweep->right_width, left_width = sweep->left_width;
    const Shortlist *list = sweep->pass->shortlist;
    const int64_t last = (ROW_LISTS - 1) * sweep->row_room;
    NAME(RowEntries) entries = {scratch.columns, scratch.values, 0};
    const NAME(RowEntries) spare = {scratch.columns + last, scratch.values + last, 0};
    NAME(Operands) operands = {sweep->right, scratch.left, scratch.E_right, scratch.left_E};
    for (int64_t i = 0; i < height; i++) {
        if (i + 1 < height) NAME(fetch_row)(sweep, row_at(list, top + i + 1));
        entries.count = NAME(shortlist_residual)(scratch.tile, entries, spare, scratch.marks, sweep,
                                                 scratch.W + i * sweep->rank_width, scratch.left_E,
                                                 row_at(list, top + i));
        NAME(row_products)(entries, operands, right_width, left_width);
        operands.E_right += right_width, operands.left += left_width;
    }
    NAME(carry_sums)(scratch.tile);
}
