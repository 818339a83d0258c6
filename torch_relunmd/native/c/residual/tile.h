/* One tile of the residual pass: from Θ to E. */

typedef struct {
    REAL E[TILE_ROWS][TILE_COLUMNS];
    REAL x[2][TILE_COLUMNS];                     /* two rows of X; UNKNOWN where it is masked */
    uint64_t nonzero[TILE_ROWS][WORDS];          /* a bit for each entry of E */
    uint8_t active[TILE_ROWS][TILE_COLUMNS + 8]; /* the same as lists of columns */
    int active_count[TILE_ROWS];
    uint8_t was_sparse[MOST_TILES]; /* across the strip: whether the tile above had few nonzeros */
    double latent_loss, true_loss, total;
} NAME(Tile);

/* What some entries add to the results. */
typedef struct {
    REAL latent, true_loss, on_zeros, total;
} NAME(Sums);

/* E where Θ has reached the ceiling: zero if X is there too, and else the entry is stuck. */
INLINE REAL NAME(at_ceiling)(NAME(Sums) *sums, REAL theta, REAL x, REAL leak, REAL ceiling) {
    const REAL full = x < ceiling ? theta - x : 0, miss = ceiling - x;
    sums->latent += full * full;
    sums->true_loss += miss * miss;
    sums->total += leak * full;
    return leak * full;
}

/* E where X is above zero. */
INLINE REAL NAME(at_nonzero)(NAME(Sums) *sums, REAL theta, REAL x, REAL leak, REAL ceiling) {
    if (theta >= ceiling) return NAME(at_ceiling)(sums, theta, x, leak, ceiling);
    const REAL full = theta - x;
    const REAL miss = NAME(if_at_most_zero)(theta, x, full);
    const REAL e = full * NAME(if_at_most_zero)(theta, leak, 1);
    sums->latent += full * full;
    sums->true_loss += miss * miss;
    sums->total += e;
    return e;
}

/* E where X is zero and Θ is above it. */
INLINE REAL NAME(at_zero)(NAME(Sums) *sums, REAL theta, REAL leak, REAL ceiling) {
    if (theta >= ceiling) return NAME(at_ceiling)(sums, theta, 0, leak, ceiling);
    sums->on_zeros += theta * theta;
    sums->total += theta;
    return theta;
}

INLINE void NAME(add_sums)(NAME(Tile) *tile, NAME(Sums) sums) {
    tile->latent_loss += (double)sums.latent + sums.on_zeros;
    tile->true_loss += (double)sums.true_loss + sums.on_zeros;
    tile->total += sums.total;
}

/* Write one row's entries up to column `end` into x. */
INLINE void NAME(spread)(REAL *x, const Rows *rows, int64_t *cursors, int64_t row, int64_t first,
                        int64_t end, const int own_values, REAL value) {
    const int32_t *columns = rows->columns;
    const REAL *values = rows->values;
    int64_t at = cursors[row], stop = rows->row_starts[row + 1];
    for (; at + 4 <= stop && columns[at + 3] < end; at += 4)
        UNROLL for (int k = 0; k < 4; k++) x[columns[at + k] - first] = own_values ? values[at + k] : value;
    for (; at < stop && columns[at] < end; at++)
        x[columns[at] - first] = own_values ? values[at] : value;
    cursors[row] = at;
}

/* Write all that a tile needs to know of one row into x, which holds the background. */
INLINE void NAME(spread_row)(REAL *x, const Sweep *sweep, int64_t row, int64_t first, int64_t width) {
    const Entries *entries = sweep->entries;
    if (entries->mask.row_starts)
        NAME(spread)(x, &entries->mask, sweep->mask_cursors, row, first, first + width, 0,
                     entries->lists_known ? 0 : UNKNOWN);
    NAME(spread)(x, &entries->nonzeros, sweep->cursors, row, first, first + width, 1, 0);
    for (int64_t j = width; j < round_up(width, LANES); j++) x[j] = UNKNOWN;
    if (entries->upper)
        for (int64_t j = 0; j < width && first + j <= row; j++) x[j] = UNKNOWN;
}

/* Turn Θ into E in place, flag its nonzeros and add up the losses. Returns how many there are. */
INLINE int64_t NAME(fill_residual)(const int has_ceiling, NAME(Tile) *tile, const Sweep *sweep,
                                   int64_t top, int64_t height, int64_t first, int64_t width) {
    const Entries *entries = sweep->entries;
    const REAL leak = (REAL)sweep->pass->leak;
    const REAL background = entries->lists_known ? UNKNOWN : 0;
    const int64_t padded = round_up(width, LANES);
    const int pattern = sweep->pass->pattern != 0;
    const vector zero = {0}, ceiling = zero + (REAL)entries->ceiling;
    vector latent = {0}, true_loss = {0}, total = {0};
    int64_t active_in_tile = 0;
    NAME(spread_row)(tile->x[0], sweep, top, first, width);
    for (int64_t i = 0; i < height; i++) {
        REAL *E = tile->E[i], *x = tile->x[i % 2];
        /* A row ahead, since loading a vector stalls on recent stores to single lanes. */
        if (i + 1 < height) NAME(spread_row)(tile->x[(i + 1) % 2], sweep, top + i + 1, first, width);
        uint64_t word = 0;
        for (int64_t j = 0; j < padded; j += LANES) {
            vector theta = AT(E + j), known = AT(x + j);
            AT(x + j) = (vector){0} + background;
            condition below = AT_MOST(theta, zero), counts = AT_MOST(zero, known);
            vector miss = KEEP(counts, KEEP(~below, theta) - known);
            vector stuck = KEEP(below & ~AT_MOST(known, zero), theta - known);
            vector live = KEEP(~below, miss);
            if (has_ceiling) {
                condition above = AT_MOST(ceiling, theta) & counts;
                stuck += KEEP(above & ~AT_MOST(ceiling, known), miss);
                miss = KEEP(~above, miss) + KEEP(above, ceiling - known);
                live = KEEP(~above, live);
            }
            vector full = live + stuck, e = live + leak * stuck;
            condition nonzero = NONZERO(e);
            if (pattern) e = KEEP(nonzero, zero + 1);
            true_loss += miss * miss;
            latent += full * full;
            total += e;
            AT(E + j) = e;
            word |= (uint64_t)NAME(bits_of)(nonzero) << (j & 63);
            if ((j + LANES) & 63 && j + LANES < padded) continue;
            active_in_tile += __builtin_popcountll(tile->nonzero[i][j >> 6] = word);
            word = 0;
        }
    }
    tile->latent_loss += NAME(sum_lanes)(latent);
    tile->true_loss += NAME(sum_lanes)(true_loss);
    tile->total += NAME(sum_lanes)(total);
    return active_in_tile;
}

FUNCTION int64_t NAME(to_residual)(NAME(Tile) *tile, const Sweep *sweep, int64_t top,
                                   int64_t height, int64_t first, int64_t width) {
    return __builtin_isinf(sweep->entries->ceiling)
               ? NAME(fill_residual)(0, tile, sweep, top, height, first, width)
               : NAME(fill_residual)(1, tile, sweep, top, height, first, width);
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

/* One bit for each of 64 entries that is above zero, or NaN. */
INLINE uint64_t NAME(positive_bits)(const REAL *theta) {
    uint64_t bits = 0;
    UNROLL for (int j = 0; j < 64; j += LANES)
        bits |= (uint64_t)NAME(bits_of)(~AT_MOST(AT(theta + j), (vector){0})) << j;
    return bits;
}

/* The Signs of residual/screen.h. */
FUNCTION void NAME(signs)(const Screen *screen, int64_t top, int64_t height, int64_t first,
                          uint64_t *bits) {
    const int64_t rank = screen->rank;
    REAL theta[SCREEN_ROWS][64] __attribute__((aligned(64)));
    NAME(multiply)(height, 64, rank, (const REAL *)screen->W + top * rank, rank, 1,
                   (const REAL *)screen->H + first * rank, 64, theta[0], 64, 0, (REAL)screen->offset);
    for (int64_t i = 0; i < height; i++) bits[i] = NAME(positive_bits)(theta[i]);
}

/* `to_residual` where few entries are active: it visits only those, and leaves Θ in the others. */
FUNCTION int64_t NAME(to_sparse_residual)(NAME(Tile) *tile, const Sweep *sweep, int64_t top,
                                          int64_t height, int64_t first, int64_t width) {
    const Entries *entries = sweep->entries;
    const Rows nonzeros = entries->nonzeros, mask = entries->mask;
    const REAL leak = (REAL)sweep->pass->leak, ceiling = (REAL)entries->ceiling;
    const int64_t end = first + width;
    NAME(Sums) sums = {0};
    REAL ones = 0;
    int64_t active_in_tile = 0;
    uint64_t inside[WORDS];
    for (int w = 0; w < WORDS; w++) inside[w] = bits_below(width - 64 * w);
    for (int64_t i = 0; i < height; i++) {
        const int64_t row = top + i;
        REAL *E = tile->E[i];
        uint64_t up[WORDS]; /* where Θ > 0 and X = 0 */
        UNROLL for (int w = 0; w < WORDS; w++) up[w] = NAME(positive_bits)(E + 64 * w) & inside[w];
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
        uint8_t *active = tile->active[i];
        int64_t at = sweep->cursors[row], stop = nonzeros.row_starts[row + 1], count = 0;
        for (; at < stop && nonzeros.columns[at] < end; at++) {
            uint64_t j = nonzeros.columns[at] - first;
            E[j] = NAME(at_nonzero)(&sums, E[j], ((const REAL *)nonzeros.values)[at], leak, ceiling);
            up[j / 64] &= ~((uint64_t)1 << j % 64);
            active[count++] = (uint8_t)j;
        }
        sweep->cursors[row] = at;
        UNROLL for (int w = 0; w < WORDS; w++)
            for (uint64_t bits = up[w]; bits; bits &= bits - 1) {
                int j = 64 * w + __builtin_ctzll(bits);
                E[j] = NAME(at_zero)(&sums, E[j], leak, ceiling);
                active[count++] = (uint8_t)j;
            }
        if (sweep->pass->pattern)
            for (int k = 0; k < count; k++) ones += E[active[k]] = E[active[k]] != 0;
        active_in_tile += tile->active_count[i] = (int)count;
    }
    if (sweep->pass->pattern) sums.total = ones;
    NAME(add_sums)(tile, sums);
    return active_in_tile;
}
