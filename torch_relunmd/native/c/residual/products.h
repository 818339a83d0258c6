/* One tile's share of E @ right and left @ E. */

/* Both products over the nonzeros of one row of E, on `count` vectors of the operands' rows. */
#define ROW_PRODUCTS(nonzeros, COLUMN, VALUE, E_right_row, left_row)             \
    vector sums[WIDE], own[WIDE];                                                \
    UNROLL for (int v = 0; v < count; v++) {                                     \
        if (with_right) sums[v] = AT(E_right_row + v * LANES);                   \
        if (with_left) own[v] = AT(left_row + v * LANES);                        \
    }                                                                            \
    for (int64_t k = 0; k < nonzeros; k++) {                                     \
        const int64_t j = COLUMN;                                                \
        const REAL e = VALUE;                                                    \
        UNROLL for (int v = 0; v < count; v++) {                                 \
            if (with_right) sums[v] += e * AT(right + j * width + v * LANES);    \
            if (with_left) AT(left_E + j * width + v * LANES) += e * own[v];     \
        }                                                                        \
    }                                                                            \
    if (with_right) UNROLL for (int v = 0; v < count; v++) AT(E_right_row + v * LANES) = sums[v]

/* Run GROUP over the operands' widths; together where they are equal, to read E once. */
#define BOTH(count) GROUP(count, 1, 1, right_width)
#define RIGHT(count) GROUP(count, 1, 0, right_width)
#define LEFT(count) GROUP(count, 0, 1, left_width)
#define FOR_BOTH_PRODUCTS                      \
    if (right_width == left_width) {           \
        FOR_EACH_GROUP(j, right_width, BOTH);  \
    } else {                                   \
        FOR_EACH_GROUP(j, right_width, RIGHT); \
        FOR_EACH_GROUP(j, left_width, LEFT);   \
    }

INLINE void NAME(sparse_group)(const int count, const int with_right, const int with_left,
                               const NAME(Tile) *tile, int64_t height, int64_t width,
                               const REAL *right, REAL *E_right, const REAL *left, REAL *left_E) {
    for (int64_t i = 0; i < height; i++) {
        const int active = tile->active_count[i];
        if (!active) continue;
        ROW_PRODUCTS(active, tile->active[i][k], tile->E[i][j], E_right + i * width, left + i * width);
    }
}

FUNCTION void NAME(sparse_products)(const NAME(Tile) *tile, int64_t height, int64_t right_width,
                                    const REAL *right, REAL *E_right, int64_t left_width,
                                    const REAL *left, REAL *left_E) {
#define GROUP(count, with_right, with_left, width)                                        \
    NAME(sparse_group)(count, with_right, with_left, tile, height, width, right + j,      \
                       E_right + j, left + j, left_E + j)
    FOR_BOTH_PRODUCTS;
#undef GROUP
}

FUNCTION void NAME(dense_products)(const NAME(Tile) *tile, int64_t height, int64_t width,
                                   int64_t right_width, const REAL *right, REAL *E_right,
                                   int64_t left_width, const REAL *left, REAL *left_E) {
    NAME(multiply)(height, right_width, width, tile->E[0], TILE_COLUMNS, 1, right, right_width,
                   E_right, right_width, 1, 0);
    NAME(multiply)(width, left_width, height, tile->E[0], 1, TILE_COLUMNS, left, left_width, left_E,
                   left_width, 1, 0);
}
