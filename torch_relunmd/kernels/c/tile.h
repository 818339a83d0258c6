/* One tile of the residual pass: from Θ to E, and E's share of both products. */

/* A thread's working memory. */
typedef struct {
    REAL E[TILE_ROWS][TILE_COLUMNS];
    REAL x[TILE_COLUMNS];                        /* one row of X; UNKNOWN where it is masked */
    uint8_t active[TILE_ROWS][TILE_COLUMNS + 8]; /* the columns where E is not zero */
    int active_count[TILE_ROWS];
    double latent_loss, true_loss, total;
} NAME(Tile);

/* Write one row's entries up to column `end` into x, and say whether there were any. */
INLINE int NAME(spread)(REAL *x, const Rows *rows, int64_t *cursors, int64_t row, int64_t first,
                        int64_t end, const int own_values, REAL value) {
    const int32_t *columns = rows->columns;
    const REAL *values = rows->values;
    int64_t from = cursors[row], at = from, stop = rows->row_starts[row + 1];
    for (; at < stop && columns[at] < end; at++)
        x[columns[at] - first] = own_values ? values[at] : value;
    cursors[row] = at;
    return at > from;
}

INLINE int NAME(all_negative)(const REAL *theta, int64_t width) {
    const vector zero = {0};
    condition negative = AT_MOST(zero, zero);
    for (int64_t j = 0; j < width; j += LANES) negative &= AT_MOST(AT(theta + j), zero);
    return !NAME(nonzero_bits)(KEEP(~negative, zero + 1));
}

/* Turn Θ into E in place, list its nonzeros and add up the losses. Returns how many there are. */
FUNCTION int64_t NAME(to_residual)(NAME(Tile) *tile, const Sweep *sweep, int64_t top,
                                   int64_t height, int64_t first, int64_t width) {
    const Entries *entries = sweep->entries;
    const REAL leak = (REAL)sweep->pass->leak;
    const REAL background = entries->lists_known ? UNKNOWN : 0;
    const int64_t padded = round_up(width, LANES), end = first + width;
    REAL *x = tile->x;
    const int pattern = sweep->pass->pattern != 0;
    const vector zero = {0};
    vector latent = {0}, true_loss = {0}, total = {0};
    int64_t active_in_tile = 0;
    for (int64_t i = 0; i < height; i++) {
        int64_t row = top + i;
        REAL *E = tile->E[i];
        int touched = entries->listed.row_starts &&
                      NAME(spread)(x, &entries->listed, sweep->listed_cursors, row, first, end, 0,
                                   UNKNOWN - background);
        touched |= NAME(spread)(x, &entries->positives, sweep->cursors, row, first, end, 1, 0);
        if (!touched && (entries->lists_known || NAME(all_negative)(E, padded))) {
            tile->active_count[i] = 0;
            continue;
        }
        for (int64_t j = width; j < padded; j++) x[j] = UNKNOWN;
        if (entries->upper)
            for (int64_t j = 0; j < width && first + j <= row; j++) x[j] = UNKNOWN;
        uint8_t *active = tile->active[i];
        for (int64_t j = 0; j < padded; j += LANES) {
            vector theta = AT(E + j), known = AT(x + j);
            AT(x + j) = (vector){0} + background;
            condition below = AT_MOST(theta, zero), counts = AT_MOST(zero, known);
            vector miss = KEEP(counts, KEEP(~below, theta) - known);
            vector stuck = KEEP(below & ~AT_MOST(known, zero), theta - known);
            vector live = KEEP(~below, miss), full = live + stuck, e = live + leak * stuck;
            if (pattern) e = KEEP(~(AT_MOST(e, zero) & AT_MOST(zero, e)), zero + 1);
            true_loss += miss * miss;
            latent += full * full;
            total += e;
            AT(E + j) = e;
            unsigned bits = NAME(nonzero_bits)(e);
            UNROLL for (int lane = 0; lane < LANES; lane += 8)
                active = append_columns(active, bits >> lane & 255, j + lane);
        }
        active_in_tile += tile->active_count[i] = (int)(active - tile->active[i]);
    }
    tile->latent_loss += NAME(sum_lanes)(latent);
    tile->true_loss += NAME(sum_lanes)(true_loss);
    tile->total += NAME(sum_lanes)(total);
    return active_in_tile;
}

/* Both products over the nonzeros of E, on `count` vectors of each row of the operands. */
INLINE void NAME(sparse_group)(const int count, const int with_right, const int with_left,
                               const NAME(Tile) *tile, int64_t height, int64_t width,
                               const REAL *right, REAL *E_right, const REAL *left, REAL *left_E) {
    for (int64_t i = 0; i < height; i++) {
        const int active = tile->active_count[i];
        if (!active) continue;
        vector sums[WIDE], own[WIDE];
        UNROLL for (int v = 0; v < count; v++) {
            if (with_right) sums[v] = AT(E_right + i * width + v * LANES);
            if (with_left) own[v] = AT(left + i * width + v * LANES);
        }
        for (int k = 0; k < active; k++) {
            int64_t j = tile->active[i][k];
            REAL e = tile->E[i][j];
            UNROLL for (int v = 0; v < count; v++) {
                if (with_right) sums[v] += e * AT(right + j * width + v * LANES);
                if (with_left) AT(left_E + j * width + v * LANES) += e * own[v];
            }
        }
        if (with_right)
            UNROLL for (int v = 0; v < count; v++) AT(E_right + i * width + v * LANES) = sums[v];
    }
}

FUNCTION void NAME(sparse_products)(const NAME(Tile) *tile, int64_t height, int64_t right_width,
                                    const REAL *right, REAL *E_right, int64_t left_width,
                                    const REAL *left, REAL *left_E) {
#define BOTH(count) \
    NAME(sparse_group)(count, 1, 1, tile, height, right_width, right + j, E_right + j, left + j, left_E + j)
#define RIGHT(count) \
    NAME(sparse_group)(count, 1, 0, tile, height, right_width, right + j, E_right + j, NULL, NULL)
#define LEFT(count) \
    NAME(sparse_group)(count, 0, 1, tile, height, left_width, NULL, NULL, left + j, left_E + j)
    if (right_width == left_width) {
        FOR_EACH_GROUP(j, right_width, BOTH);
    } else {
        FOR_EACH_GROUP(j, right_width, RIGHT);
        FOR_EACH_GROUP(j, left_width, LEFT);
    }
#undef BOTH
#undef RIGHT
#undef LEFT
}

FUNCTION void NAME(dense_products)(NAME(Tile) *tile, int64_t height, int64_t width,
                                   int64_t right_width, const REAL *right, REAL *E_right,
                                   int64_t left_width, const REAL *left, REAL *left_E) {
    for (int64_t i = 0; i < height; i++) /* a skipped row still holds Θ */
        if (!tile->active_count[i]) memset(tile->E[i], 0, sizeof tile->E[i]);
    NAME(multiply)(height, right_width, width, tile->E[0], TILE_COLUMNS, 1, right, right_width,
                   E_right, right_width, 1, 0);
    NAME(multiply)(width, left_width, height, tile->E[0], 1, TILE_COLUMNS, left, left_width, left_E,
                   left_width, 1, 0);
}
