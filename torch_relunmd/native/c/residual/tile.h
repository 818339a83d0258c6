/* One tile of the residual pass: from Θ to E. */

typedef struct {
    REAL E[TILE_ROWS][TILE_COLUMNS];
    REAL x[2][TILE_COLUMNS], weights[2][TILE_COLUMNS]; /* two rows of X */
    struct {
        REAL theta[GATHERED], x[GATHERED], weights[GATHERED];
        uint16_t places[GATHERED]; /* in E */
    } gathered;
    uint64_t nonzero[TILE_ROWS][WORDS];          /* a bit for each entry of E */
    uint8_t active[TILE_ROWS][TILE_COLUMNS + 8]; /* the same as lists of columns */
    int active_count[TILE_ROWS];
    uint8_t was_sparse[MOST_TILES]; /* across the strip: whether the tile above had few nonzeros */
    NAME(Rule) rule;
    NAME(Sums) sums; /* of the latest entries; long sums in REAL would drift */
    double all_sums[4];
} NAME(Tile);

INLINE void NAME(carry_sums)(NAME(Tile) *tile) {
    UNROLL for (int k = 0; k < 4; k++) tile->all_sums[k] += NAME(fold)(((vector *)&tile->sums)[k]);
    tile->sums = (NAME(Sums)){{0}};
}

/* Write one row's entries up to column `end` into x: their `values`, or else one `value`.
 * Returns the first that is left. */
INLINE int64_t NAME(spread)(REAL *x, const Rows *rows, int64_t at, int64_t row, int64_t first,
                            int64_t end, const int with_values, const REAL *values, REAL value) {
    const int32_t *columns = rows->columns;
    const int64_t stop = rows->row_starts[row + 1];
    for (; at + 4 <= stop && columns[at + 3] < end; at += 4)
        UNROLL for (int k = 0; k < 4; k++) x[columns[at + k] - first] = with_values ? values[at + k] : value;
    for (; at < stop && columns[at] < end; at++) x[columns[at] - first] = with_values ? values[at] : value;
    return at;
}

/* Write all that a tile needs to know of one row into its x, which holds the background. */
INLINE void NAME(spread_row)(NAME(Tile) *tile, const Sweep *sweep, int64_t row, int64_t first, int64_t width) {
    const Entries *entries = sweep->entries;
    const Rows *nonzeros = &entries->nonzeros;
    const int64_t end = first + width, at = sweep->cursors[row];
    REAL *x = tile->x[row % 2];
    if (entries->mask.row_starts)
        sweep->mask_cursors[row] = NAME(spread)(x, &entries->mask, sweep->mask_cursors[row], row, first,
                                                end, 0, NULL, entries->lists_known ? 0 : UNKNOWN);
    sweep->cursors[row] = NAME(spread)(x, nonzeros, at, row, first, end, 1, nonzeros->values, 0);
    if (nonzeros->weights)
        NAME(spread)(tile->weights[row % 2], nonzeros, at, row, first, end, 1, nonzeros->weights, 0);
    for (int64_t j = width; j < round_up(width, LANES); j++) x[j] = UNKNOWN;
    if (entries->upper)
        for (int64_t j = 0; j < width && first + j <= row; j++) x[j] = UNKNOWN;
}

/* Turn Θ into E in place, and flag its nonzeros. Returns how many there are. */
FUNCTION int64_t NAME(to_residual)(NAME(Tile) *tile, const Sweep *sweep, int64_t top, int64_t height,
                                   int64_t first, int64_t width) {
    const Entries *entries = sweep->entries;
    const vector background = (vector){0} + (entries->lists_known ? UNKNOWN : 0);
    int64_t active = 0;
    NAME(spread_row)(tile, sweep, top, first, width);
    for (int64_t i = 0, row = top; i < height; i++, row++) {
        REAL *E = tile->E[i], *x = tile->x[row % 2];
        /* A row ahead, since loading a vector stalls on recent stores to single lanes. */
        if (i + 1 < height) NAME(spread_row)(tile, sweep, row + 1, first, width);
        NAME(residuals)(&tile->rule, E, x, entries->nonzeros.weights ? tile->weights[row % 2] : NULL,
                        width, &tile->sums);
        for (int64_t from = 0; from < width; from += 64) {
            uint64_t word = 0;
            UNROLL for (int j = 0; j < 64; j += LANES) {
                word |= (uint64_t)NAME(bits_of)(NONZERO(AT(E + from + j))) << j;
                AT(x + from + j) = background;
            }
            active += __builtin_popcountll(tile->nonzero[i][from / 64] = word & bits_below(width - from));
        }
    }
    return active;
}

/* Turn those flags into lists. */
INLINE void NAME(list_active)(NAME(Tile) *tile, int64_t height, int64_t width) {
    for (int64_t i = 0; i < height; i++) {
        uint8_t *active = tile->active[i];
        for (int64_t j = 0; j < width; j += 64) {
            const uint64_t word = tile->nonzero[i][j >> 6];
            UNROLL for (int bit = 0; bit < 64; bit += 8)
                active = append_columns(active, word >> bit & 255, j + bit);
        }
        tile->active_count[i] = (int)(active - tile->active[i]);
    }
}

/* One bit for each of 64 entries that is above zero, or NaN. If `is_signed`, for |Θ| + shift. */
INLINE uint64_t NAME(positive_bits)(const REAL *theta, int is_signed, vector shift) {
    uint64_t bits = 0;
    UNROLL for (int j = 0; j < 64; j += LANES) {
        vector some = AT(theta + j);
        if (is_signed) some = NAME(larger)(some, -some) + shift;
        bits |= (uint64_t)NAME(bits_of)(~AT_MOST(some, (vector){0})) << j;
    }
    return bits;
}

/* The Signs of residual/screen.h. */
FUNCTION void NAME(signs)(const Screen *screen, int64_t top, int64_t height, int64_t first,
                          uint64_t *bits) {
    const int64_t rank = screen->rank;
    REAL theta[SCREEN_ROWS][64] __attribute__((aligned(64)));
    NAME(multiply)(height, 64, rank, (const REAL *)screen->W + top * rank, rank, 1,
                   (const REAL *)screen->H + first * rank, 64, theta[0], 64, 0, (REAL)screen->offset);
    for (int64_t i = 0; i < height; i++) bits[i] = NAME(positive_bits)(theta[i], 0, (vector){0});
}

/* Turn the `count` gathered entries into residuals, and put them back. */
INLINE void NAME(scatter_residuals)(NAME(Tile) *tile, const Entries *entries, int64_t count) {
    REAL *theta = tile->gathered.theta, *E = (REAL *)tile->E;
    AT(tile->gathered.x + count) = (vector){0} + UNKNOWN;
    NAME(residuals)(&tile->rule, theta, tile->gathered.x,
                    entries->nonzeros.weights ? tile->gathered.weights : NULL, count, &tile->sums);
    for (int64_t k = 0; k < count; k++) E[tile->gathered.places[k]] = theta[k];
}

INLINE int64_t NAME(gather)(NAME(Tile) *tile, int64_t count, int64_t i, int64_t j, REAL x) {
    tile->gathered.theta[count] = tile->E[i][j], tile->gathered.x[count] = x;
    tile->gathered.places[count] = (uint16_t)(i * TILE_COLUMNS + j);
    return count + 1;
}

/* `to_residual` where few entries are active: it visits only those, and leaves Θ in the others. */
FUNCTION int64_t NAME(to_sparse_residual)(NAME(Tile) *tile, const Sweep *sweep, int64_t top,
                                          int64_t height, int64_t first, int64_t width) {
    const Entries *entries = sweep->entries;
    const Rows nonzeros = entries->nonzeros, mask = entries->mask;
    const int64_t end = first + width;
    int64_t active_in_tile = 0, count = 0;
    uint64_t inside[WORDS];
    for (int w = 0; w < WORDS; w++) inside[w] = bits_below(width - 64 * w);
    for (int64_t i = 0; i < height; i++) {
        const int64_t row = top + i;
        uint64_t up[WORDS]; /* where X is 0 and the model is not */
        if (tile->rule.is_signed)
            UNROLL for (int w = 0; w < WORDS; w++)
                up[w] = NAME(positive_bits)(tile->E[i] + 64 * w, 1, tile->rule.shift) & inside[w];
        else
            UNROLL for (int w = 0; w < WORDS; w++)
                up[w] = NAME(positive_bits)(tile->E[i] + 64 * w, 0, tile->rule.shift) & inside[w];
        if (entries->upper && row >= first)
            for (int w = 0; w < WORDS; w++) up[w] &= ~bits_below(row + 1 - first - 64 * w);
        if (mask.row_starts) {
            uint64_t in_mask[WORDS] = {0};
            int64_t at = sweep->mask_cursors[row], stop = mask.row_starts[row + 1];
            for (; at < stop && mask.columns[at] < end; at++) {
                uint64_t j = mask.columns[at] - first;
                in_mask[j / 64] |= (uint64_t)1 << j % 64;
            }
            sweep->mask_cursors[row] = at;
            for (int w = 0; w < WORDS; w++) up[w] &= entries->lists_known ? in_mask[w] : ~in_mask[w];
        }
        if (count + TILE_COLUMNS + LANES > GATHERED) NAME(scatter_residuals)(tile, entries, count), count = 0;
        uint8_t *active = tile->active[i];
        int64_t at = sweep->cursors[row], stop = nonzeros.row_starts[row + 1];
        for (; at < stop && nonzeros.columns[at] < end; at++) {
            const uint64_t j = nonzeros.columns[at] - first;
            if (nonzeros.weights) tile->gathered.weights[count] = ((const REAL *)nonzeros.weights)[at];
            count = NAME(gather)(tile, count, i, j, ((const REAL *)nonzeros.values)[at]);
            up[j / 64] &= ~((uint64_t)1 << j % 64);
            *active++ = (uint8_t)j;
        }
        sweep->cursors[row] = at;
        UNROLL for (int w = 0; w < WORDS; w++)
            for (uint64_t bits = up[w]; bits; bits &= bits - 1) {
                const int j = 64 * w + __builtin_ctzll(bits);
                count = NAME(gather)(tile, count, i, j, 0);
                *active++ = (uint8_t)j;
            }
        active_in_tile += tile->active_count[i] = (int)(active - tile->active[i]);
    }
    NAME(scatter_residuals)(tile, entries, count);
    return active_in_tile;
}
