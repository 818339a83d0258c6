/* The residual pass over the whole matrix, one strip of columns at a time. A strip's share of H,
 * `right` and `left @ E` stays in cache while each thread takes every parts-th row of tiles. */

FUNCTION void NAME(pack_strip)(void *context, int64_t part) {
    const Sweep *sweep = context;
    const View *H = &sweep->pass->H, *right = &sweep->pass->right;
    for (int64_t j = part * TILE_COLUMNS; j < sweep->width; j += sweep->parts * TILE_COLUMNS) {
        int64_t width = least(TILE_COLUMNS, sweep->width - j), first = sweep->first + j;
        const REAL *columns = (REAL *)H->data + first * H->column_stride;
        if (sweep->pass->shortlist)
            NAME(pack)((REAL *)sweep->H + j * sweep->rank_width, sweep->rank_width, columns, width,
                       H->rows, H->column_stride, H->row_stride);
        else
            NAME(pack)((REAL *)sweep->H + j * H->rows, TILE_COLUMNS, columns, H->rows, width,
                       H->row_stride, H->column_stride);
        if (right->data && sweep->right != sweep->H)
            NAME(pack_rows)((REAL *)sweep->right + j * sweep->right_width, sweep->right_width, right,
                            first, width);
    }
}

FUNCTION void NAME(sweep_tiles)(const Sweep *sweep, NAME(Scratch) scratch, int64_t top, int64_t height) {
    const Pass *pass = sweep->pass;
    const int64_t right_width = sweep->right_width, left_width = sweep->left_width;
    const int64_t rank = pass->W.columns;
    for (int j = 0; j < TILE_COLUMNS; j++)
        scratch.tile->x[0][j] = scratch.tile->x[1][j] = sweep->entries->lists_known ? UNKNOWN : 0;
    for (int64_t j = 0; j < sweep->width; j += TILE_COLUMNS) {
        int64_t width = least(TILE_COLUMNS, sweep->width - j), first = sweep->first + j;
        if (sweep->entries->upper && first + width <= top + 1) continue;
        NAME(multiply)(height, round_up(width, LANES), rank, scratch.W, sweep->rank_width, 1,
                       (REAL *)sweep->H + j * rank, TILE_COLUMNS, scratch.tile->E[0], TILE_COLUMNS, 0,
                       (REAL)sweep->offset);
        const int sparse = scratch.tile->was_sparse[j / TILE_COLUMNS];
        int64_t active = sparse ? NAME(to_sparse_residual)(scratch.tile, sweep, top, height, first, width)
                                : NAME(to_residual)(scratch.tile, sweep, top, height, first, width);
        NAME(carry_sums)(scratch.tile);
        scratch.tile->was_sparse[j / TILE_COLUMNS] = 100 * active < SPARSE_PERCENT * height * width;
        const NAME(Operands) operands = {(REAL *)sweep->right + j * right_width, scratch.left,
                                         scratch.E_right, scratch.left_E + j * left_width};
        if (!active || !(right_width + left_width)) continue;
        if (!sparse && 100 * active > DENSE_PERCENT * height * width) {
            NAME(dense_products)(scratch.tile, height, width, operands, right_width, left_width);
            continue;
        }
        if (!sparse) NAME(list_active)(scratch.tile, height, width);
        NAME(sparse_products)(scratch.tile, height, operands, right_width, left_width);
    }
}

FUNCTION void NAME(sweep_tile_row)(const Sweep *sweep, NAME(Scratch) scratch, int64_t top) {
    const Pass *pass = sweep->pass;
    const View *W = &pass->W, *left = &pass->left;
    const int64_t height = least(sweep->tile_height, W->rows - top);
    const int64_t right_width = sweep->right_width, left_width = sweep->left_width;
    const int64_t run = pass->shortlist && pass->shortlist->row_order ? 1 : height; /* adjacent rows */
    for (int64_t i = 0; i < height; i += run) {
        const int64_t row = row_at(pass->shortlist, top + i);
        NAME(pack_rows)(scratch.W + i * sweep->rank_width, sweep->rank_width, W, row, run);
        if (left->data)
            NAME(pack)(scratch.left + i * left_width, left_width, (REAL *)left->data + row * left->column_stride,
                       run, left->rows, left->column_stride, left->row_stride);
    }
    memset(scratch.E_right, 0, round_up(height, BAND) * right_width * sizeof(REAL));
    (pass->shortlist ? NAME(sweep_shortlist) : NAME(sweep_tiles))(sweep, scratch, top, height);
    const int64_t columns = pass->right.columns;
    for (int64_t i = 0; i < height && columns; i++)
        NAME(unpad)((REAL *)pass->E_right + row_at(pass->shortlist, top + i) * columns,
                    scratch.E_right + i * right_width, columns, sweep->first > 0);
}

FUNCTION int NAME(sweep_strip)(void *context, int64_t part, int64_t step) {
    const Sweep *sweep = context;
    NAME(Scratch) scratch = NAME(scratch)(sweep, part);
    if (sweep->first == 0 && step == 0) {
        /* Padding rows and columns are multiplied too, and their results dropped. */
        memset(scratch.tile, 0, (char *)scratch.left_E - (char *)scratch.tile);
        memset(scratch.marks, 0, sweep->row_room);
        scratch.tile->rule = NAME(rule)(&sweep->entries->objective, sweep->pass);
    }
    if (step == 0) memset(scratch.left_E, 0, round_up(sweep->width, BAND) * sweep->left_width * sizeof(REAL));
    const int64_t top = (step * sweep->parts + part) * sweep->tile_height;
    if (top < sweep->pass->W.rows) NAME(sweep_tile_row)(sweep, scratch, top);
    return top < sweep->pass->W.rows;
}

/* Add the threads' shares of left @ E, in a fixed order. */
FUNCTION void NAME(reduce_strip)(void *context, int64_t part) {
    const Sweep *sweep = context;
    const int64_t rows = sweep->pass->left.rows, padded = sweep->left_width;
    const int64_t from = sweep->width * part / sweep->parts;
    const int64_t to = sweep->width * (part + 1) / sweep->parts;
    REAL *sum = NAME(scratch)(sweep, 0).left_E;
    for (int64_t other = 1; other < sweep->parts; other++) {
        const REAL *share = NAME(scratch)(sweep, other).left_E;
        for (int64_t k = from * padded; k < to * padded; k += LANES) AT(sum + k) += AT(share + k);
    }
    for (int64_t j = from; j < to; j++)
        NAME(unpad)((REAL *)sweep->pass->left_E + (sweep->first + j) * rows, sum + j * padded, rows, 0);
}

FUNCTION int NAME(residual_pass)(Machine *machine, const Entries *entries, Pass *pass) {
    const int64_t m = pass->W.rows, n = pass->H.columns, rank = pass->W.columns;
    const int is_signed = entries->objective.is_signed != 0;
    Sweep sweep = {.entries = entries, .pass = pass, .offset = is_signed ? 0 : pass->offset};
    sweep.rank_width = round_up(rank, LANES);
    sweep.right_width = round_up(pass->right.columns, LANES);
    sweep.left_width = round_up(pass->left.rows, LANES);
    sweep.parts = parts_for(machine, (double)m * n * (rank + 8), divide_up(m, BAND));
    int64_t tile_rows = round_up(divide_up(m, TILE_ROWS), sweep.parts);
    sweep.tile_height = round_up(divide_up(m, tile_rows), BAND);

    const Shortlist *list = pass->shortlist;
    const int64_t per_column = (rank + sweep.right_width + sweep.left_width) * sizeof(REAL);
    int64_t strip = STRIP_BYTES / per_column + 1;
    if (list) {
        /* Each thread has its own left @ E for a strip, so that bounds the widening. */
        int64_t visits = entries->nonzeros.row_starts[m] / m / NONZEROS_PER_VISIT;
        strip = most(strip, divide_up(n, most(visits, divide_up(sweep.parts, 4))));
    }
    sweep.strip = strip = round_up(least(n, strip), TILE_COLUMNS);
    if (list) sweep.tile_height = least(sweep.tile_height, round_up(divide_up(STEP_ENTRIES, strip), BAND));
    sweep.row_room = list ? strip + 64 : 0; /* read by whole words of bits */
    const int shares_H = list && is_transpose(&pass->right, &pass->H);
    const int64_t H_size = strip * (list ? sweep.rank_width : rank);
    const int64_t shared_bytes = (H_size + !shares_H * strip * sweep.right_width) * sizeof(REAL);
    const int64_t scratch_bytes = sweep.parts * NAME(scratch_bytes)(&sweep);
    const int64_t cursor_bytes = m * sizeof(int64_t);
    char *memory = malloc(64 + shared_bytes + scratch_bytes + 3 * cursor_bytes);
    if (!memory) return 1;
    prefer_huge_pages(memory, shared_bytes + scratch_bytes);
    prefer_huge_pages(pass->E_right, m * pass->right.columns * sizeof(REAL));
    sweep.H = aligned(memory);
    sweep.right = (REAL *)sweep.H + !shares_H * H_size;
    sweep.scratch = (char *)sweep.H + shared_bytes;
    sweep.cursors = (int64_t *)(sweep.scratch + scratch_bytes);
    sweep.mask_cursors = sweep.cursors + m;
    sweep.shortlist_cursors = sweep.cursors + 2 * m;
    memcpy(sweep.cursors, entries->nonzeros.row_starts, cursor_bytes);
    if (entries->mask.row_starts)
        memcpy(sweep.mask_cursors, entries->mask.row_starts, cursor_bytes);
    if (list) memcpy(sweep.shortlist_cursors, list->starts, cursor_bytes);

    for (sweep.first = 0; sweep.first < n; sweep.first += strip) {
        sweep.width = least(strip, n - sweep.first);
        if (list)
            sweep.first_whole_column =
                count_below(list->whole_columns, list->whole_column_count, sweep.first);
        run_parts(machine, NAME(pack_strip), &sweep, sweep.parts);
        if (run_steps(machine, NAME(sweep_strip), &sweep, sweep.parts)) {
            free(memory);
            return 1;
        }
        if (pass->left.data) run_parts(machine, NAME(reduce_strip), &sweep, sweep.parts);
    }
    for (int k = 0; k < 4; k++) {
        pass->sums[k] = 0;
        for (int64_t part = 0; part < sweep.parts; part++)
            pass->sums[k] += NAME(scratch)(&sweep, part).tile->all_sums[k];
    }
    if (is_signed && pass->offset > 0 && !pass->pattern) pass->sums[2] = 0; /* no threshold is left */
    free(memory);
    return 0;
}
