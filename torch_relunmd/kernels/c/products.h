/* One tile's share of E @ right and left @ E. */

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

FUNCTION void NAME(dense_products)(const NAME(Tile) *tile, int64_t height, int64_t width,
                                   int64_t right_width, const REAL *right, REAL *E_right,
                                   int64_t left_width, const REAL *left, REAL *left_E) {
    NAME(multiply)(height, right_width, width, tile->E[0], TILE_COLUMNS, 1, right, right_width,
                   E_right, right_width, 1, 0);
    NAME(multiply)(width, left_width, height, tile->E[0], 1, TILE_COLUMNS, left, left_width, left_E,
                   left_width, 1, 0);
}
