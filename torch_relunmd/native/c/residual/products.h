/* E @ right and left @ E, for one tile of E or for one row of a shortlist.
 *
 * Over E's nonzeros there are four loops. From the inside out: the nonzeros of a row; the rows;
 * groups of up to GROUP vectors across the operands; the two products. All are inlined, and each
 * `const int` argument is a constant where it is passed, so every case compiles to a loop of its
 * own that tests none of them. */

/* Some entries of one row, by their columns within the strip. */
typedef struct {
    int32_t *columns;
    REAL *values;
    int64_t count;
} NAME(RowEntries);

/* Where E's nonzeros are: in the first rows of a tile, or in one row's entries. */
typedef struct {
    const NAME(Tile) *tile;
    int64_t height;
    NAME(RowEntries) row;
} NAME(Nonzeros);

/* `right` and `left_E` have a padded row for each column of E; the others, for each row of E. */
typedef struct {
    const REAL *right, *left;
    REAL *E_right, *left_E;
} NAME(Operands);

/* Row i's share of the products, on the first `vectors` vectors of each row of the operands. */
INLINE void NAME(add_row)(const int vectors, const int with_right, const int with_left,
                          const int in_tile, NAME(Nonzeros) E, int64_t i, NAME(Operands) at,
                          int64_t width) {
    const int64_t count = in_tile ? E.tile->active_count[i] : E.row.count;
    if (in_tile && !count) return;
    vector sums[GROUP], left[GROUP];
    UNROLL for (int v = 0; v < vectors; v++) {
        if (with_right) sums[v] = AT(at.E_right + i * width + v * LANES);
        if (with_left) left[v] = AT(at.left + i * width + v * LANES);
    }
    for (int64_t k = 0; k < count; k++) {
        const int64_t j = in_tile ? E.tile->active[i][k] : E.row.columns[k];
        const REAL e = in_tile ? E.tile->E[i][j] : E.row.values[k];
        UNROLL for (int v = 0; v < vectors; v++) {
            if (with_right) sums[v] += e * AT(at.right + j * width + v * LANES);
            if (with_left) AT(at.left_E + j * width + v * LANES) += e * left[v];
        }
    }
    if (with_right)
        UNROLL for (int v = 0; v < vectors; v++) AT(at.E_right + i * width + v * LANES) = sums[v];
}

INLINE void NAME(add_rows)(const int vectors, const int with_right, const int with_left,
                           const int in_tile, NAME(Nonzeros) E, NAME(Operands) at, int64_t width) {
    for (int64_t i = 0; i < E.height; i++)
        NAME(add_row)(vectors, with_right, with_left, in_tile, E, i, at, width);
}

INLINE void NAME(add_groups)(const int with_right, const int with_left, const int in_tile,
                             NAME(Nonzeros) E, NAME(Operands) all, int64_t width) {
    for (int64_t j = 0, vectors; j < width; j += vectors * LANES) {
        const NAME(Operands) at = {all.right + j, all.left + j, all.E_right + j, all.left_E + j};
        const int64_t rest = (width - j) / LANES;
        vectors = rest <= GROUP ? rest : least(GROUP, divide_up(rest, 2));
        UNROLL for (int count = 1; count <= GROUP; count++)
            if (vectors == count) NAME(add_rows)(count, with_right, with_left, in_tile, E, at, width);
    }
}

/* Operands of one width are done together, which reads E once. */
INLINE void NAME(add_products)(const int in_tile, NAME(Nonzeros) E, NAME(Operands) operands,
                               int64_t right_width, int64_t left_width) {
    if (right_width == left_width) {
        NAME(add_groups)(1, 1, in_tile, E, operands, right_width);
    } else {
        NAME(add_groups)(1, 0, in_tile, E, operands, right_width);
        NAME(add_groups)(0, 1, in_tile, E, operands, left_width);
    }
}

INLINE void NAME(row_products)(NAME(RowEntries) row, NAME(Operands) operands, int64_t right_width,
                               int64_t left_width) {
    NAME(add_products)(0, (NAME(Nonzeros)){.height = 1, .row = row}, operands, right_width, left_width);
}

FUNCTION void NAME(sparse_products)(const NAME(Tile) *tile, int64_t height, NAME(Operands) operands,
                                    int64_t right_width, int64_t left_width) {
    NAME(add_products)(1, (NAME(Nonzeros)){.tile = tile, .height = height}, operands, right_width,
                       left_width);
}

FUNCTION void NAME(dense_products)(const NAME(Tile) *tile, int64_t height, int64_t width,
                                   NAME(Operands) operands, int64_t right_width, int64_t left_width) {
    NAME(multiply)(height, right_width, width, tile->E[0], TILE_COLUMNS, 1, operands.right,
                   right_width, operands.E_right, right_width, 1, 0);
    NAME(multiply)(width, left_width, height, tile->E[0], 1, TILE_COLUMNS, operands.left, left_width,
                   operands.left_E, left_width, 1, 0);
}
