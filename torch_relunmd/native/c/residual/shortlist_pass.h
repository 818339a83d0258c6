/* The residual pass on a shortlist: only X's nonzeros and the entries named there are computed.
 * Each row adds up its nonzeros and then its other positive entries, both by rising column. So the
 * result is the same to the last bit for every list that holds all the positive entries. */

/* Some entries of one row, by their columns within the strip. */
typedef struct {
    int32_t *columns;
    REAL *values;
    int64_t count;
} NAME(Few);

/* Their values of Θ, DOTS at a time. */
INLINE void NAME(evaluate)(NAME(Few) few, const Sweep *sweep, const REAL *w) {
    const int64_t width = sweep->rank_width;
    const REAL *Ht = sweep->H, offset = (REAL)sweep->pass->offset;
    memset(few.columns + few.count, 0, DOTS * sizeof(int32_t));
    for (int64_t k = 0; k < few.count; k += DOTS) {
        const REAL *h[DOTS];
        vector sums[DOTS];
        UNROLL for (int d = 0; d < DOTS; d++)
            h[d] = Ht + few.columns[k + d] * width, sums[d] = AT(w) * AT(h[d]);
        for (int64_t j = LANES; j < width; j += LANES)
            UNROLL for (int d = 0; d < DOTS; d++) sums[d] += AT(w + j) * AT(h[d] + j);
        UNROLL for (int d = 0; d < DOTS; d++) few.values[k + d] = NAME(fold)(sums[d]) + offset;
    }
}

/* Keep the known zeros of X among the columns from `*at` on (all, if NULL) where Θ is positive. */
FUNCTION int64_t NAME(find_positive)(NAME(Few) few, const Sweep *sweep, const REAL *w, int64_t row,
                                     const uint8_t *marks, const int32_t *columns, int64_t *at,
                                     int64_t stop) {
    const int64_t first = sweep->first, end = first + sweep->width;
    const int64_t lowest = sweep->entries->upper ? row + 1 - first : 0;
    const uint8_t known_zero = sweep->entries->lists_known ? LISTED : 0;
    if (columns) {
        few.count = count_below(columns + *at, stop - *at, end);
        for (int64_t k = 0, from = *at; k < few.count; k++) few.columns[k] = columns[from + k] - first;
        *at += few.count;
    } else {
        for (few.count = 0; few.count < end - first; few.count++) few.columns[few.count] = few.count;
    }
    NAME(evaluate)(few, sweep, w);
    /* Through words of bits: where a store's place depends on data, later loads may wait for it. */
    int64_t count = 0;
    for (int64_t k = 0; k < few.count; k += 64) {
        uint64_t kept = NAME(positive_bits)(few.values + k) & bits_below(few.count - k);
        for (uint64_t bits = kept; bits; bits &= bits - 1) {
            const int64_t j = few.columns[k + __builtin_ctzll(bits)];
            kept ^= bits & -bits & -(uint64_t)((marks[j] != known_zero) | (j < lowest));
        }
        for (; kept; kept &= kept - 1, count++) {
            const int64_t from = k + __builtin_ctzll(kept);
            few.columns[count] = few.columns[from], few.values[count] = few.values[from];
        }
    }
    return count;
}

/* Merge `more` into `few`, from the back; an entry in both counts once. Returns the new count. */
INLINE int64_t NAME(merge)(NAME(Few) few, NAME(Few) more) {
    int64_t a = few.count, b = more.count, end = a + b, to = end;
    while (b) {
        const int32_t own = a ? few.columns[a - 1] : -1, other = more.columns[b - 1];
        few.values[--to] = own > other ? few.values[a - 1] : more.values[b - 1];
        few.columns[to] = own > other ? own : other;
        a -= own >= other, b -= other >= own;
    }
    if (to == a) return end;
    memmove(few.columns + a, few.columns + to, (end - to) * sizeof(int32_t));
    memmove(few.values + a, few.values + to, (end - to) * sizeof(REAL));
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

/* The nonzeros of one row of E, in `few`; the losses are added to the tile's. */
INLINE int64_t NAME(listed_residual)(NAME(Tile) *tile, NAME(Few) few, NAME(Few) spare,
                                     uint8_t *marks, const Sweep *sweep, const REAL *w, int64_t row) {
    const Rows *nonzeros = &sweep->entries->nonzeros, *listed = &sweep->entries->listed;
    const Shortlist *list = sweep->pass->shortlist;
    const int64_t from = sweep->cursors[row];
    if (listed->row_starts) NAME(mark)(marks, sweep, listed, row, sweep->listed_cursors[row], LISTED);
    sweep->cursors[row] = NAME(mark)(marks, sweep, nonzeros, row, from, STORED);
    few.count = sweep->cursors[row] - from;
    for (int64_t k = 0; k < few.count; k++) few.columns[k] = nonzeros->columns[from + k] - sweep->first;
    NAME(evaluate)(few, sweep, w);

    NAME(Few) up = {few.columns + few.count, few.values + few.count, 0};
    if (list->whole_rows && list->whole_rows[row]) {
        up.count = NAME(find_positive)(up, sweep, w, row, marks, NULL, NULL, 0);
    } else {
        up.count = NAME(find_positive)(up, sweep, w, row, marks, list->columns,
                                       &sweep->shortlist_cursors[row], list->stops[row]);
        int64_t at = sweep->first_whole_column;
        if (at < list->whole_column_count) {
            spare.count = NAME(find_positive)(spare, sweep, w, row, marks, list->whole_columns, &at,
                                              list->whole_column_count);
            up.count = NAME(merge)(up, spare);
        }
    }
    for (int64_t k = 0; k < few.count; k++) marks[few.columns[k]] = 0;
    if (listed->row_starts)
        sweep->listed_cursors[row] = NAME(mark)(marks, sweep, listed, row, sweep->listed_cursors[row], 0);

    NAME(Sums) sums = {0};
    const REAL *x = (const REAL *)nonzeros->values + from, leak = (REAL)sweep->pass->leak;
    for (int64_t k = 0; k < few.count; k++)
        few.values[k] = NAME(at_nonzero)(&sums, few.values[k], x[k], leak);
    for (int64_t k = 0; k < up.count; k++) NAME(at_zero)(&sums, up.values[k]);
    few.count += up.count;
    if (sweep->pass->pattern) {
        sums.total = 0;
        for (int64_t k = 0; k < few.count; k++) sums.total += few.values[k] = few.values[k] != 0;
    }
    NAME(add_sums)(tile, sums);
    return few.count;
}

/* One row's share of both products, on `count` vectors of each row of the operands. */
INLINE void NAME(listed_group)(const int count, const int with_right, const int with_left,
                               NAME(Few) few, int64_t width, const REAL *right, REAL *E_right,
                               const REAL *left, REAL *left_E) {
    ROW_PRODUCTS(few.count, few.columns[k], few.values[k], E_right, left);
}

/* Within a strip, each row's entries lie far from the last row's. */
INLINE void NAME(fetch_row)(const Sweep *sweep, int64_t row) {
    const Rows *nonzeros = &sweep->entries->nonzeros;
    const int32_t *listed = sweep->pass->shortlist->columns + sweep->shortlist_cursors[row];
    UNROLL for (int k = 0; k < 3 * 16; k += 16) {
        __builtin_prefetch(nonzeros->columns + sweep->cursors[row] + k);
        __builtin_prefetch((const REAL *)nonzeros->values + sweep->cursors[row] + k);
        __builtin_prefetch(listed + 2 * k);
        __builtin_prefetch(listed + 2 * k + 16);
    }
}

FUNCTION void NAME(sweep_listed)(const Sweep *sweep, NAME(Scratch) own, int64_t top, int64_t height) {
    const int64_t right_width = sweep->right_width, left_width = sweep->left_width;
    const int64_t last = (ROW_LISTS - 1) * sweep->row_room;
    NAME(Few) few = {own.columns, own.values, 0}, spare = {own.columns + last, own.values + last, 0};
    const REAL *right = sweep->right;
    REAL *left_E = own.left_E;
    for (int64_t i = 0; i < height; i++) {
        if (i + 1 < height) NAME(fetch_row)(sweep, top + i + 1);
        few.count = NAME(listed_residual)(own.tile, few, spare, own.marks, sweep,
                                          own.W + i * sweep->rank_width, top + i);
        REAL *E_right = own.E_right + i * right_width;
        const REAL *left = own.left + i * left_width;
#define GROUP(count, with_right, with_left, width) \
    NAME(listed_group)(count, with_right, with_left, few, width, right + j, E_right + j, left + j, left_E + j)
        FOR_BOTH_PRODUCTS;
#undef GROUP
    }
}
