/* A thread's working memory in a pass. */

typedef struct {
    NAME(Tile) *tile;
    REAL *W, *left, *E_right; /* for one row of tiles */
    REAL *left_E;             /* for the strip */
    /* On a shortlist: room for ROW_LISTS rows of entries, and a mark for each column. */
    REAL *values;
    int32_t *columns;
    uint8_t *marks;
} NAME(Scratch);

INLINE int64_t NAME(scratch_bytes)(const Sweep *sweep) {
    const int64_t per_row = sweep->rank_width + sweep->left_width + sweep->right_width;
    return round_up(sizeof(NAME(Tile)), 64) +
           (TILE_ROWS * per_row + sweep->strip * sweep->left_width) * sizeof(REAL) +
           round_up(sweep->row_room * (ROW_LISTS * (sizeof(REAL) + sizeof(int32_t)) + 1), 64);
}

INLINE NAME(Scratch) NAME(scratch)(const Sweep *sweep, int64_t part) {
    NAME(Scratch) scratch;
    scratch.tile = (void *)(sweep->scratch + part * NAME(scratch_bytes)(sweep));
    scratch.W = (REAL *)((char *)scratch.tile + round_up(sizeof *scratch.tile, 64));
    scratch.left = scratch.W + TILE_ROWS * sweep->rank_width;
    scratch.E_right = scratch.left + TILE_ROWS * sweep->left_width;
    scratch.left_E = scratch.E_right + TILE_ROWS * sweep->right_width;
    scratch.values = scratch.left_E + sweep->strip * sweep->left_width;
    scratch.columns = (int32_t *)(scratch.values + ROW_LISTS * sweep->row_room);
    scratch.marks = (uint8_t *)(scratch.columns + ROW_LISTS * sweep->row_room);
    return scratch;
}
