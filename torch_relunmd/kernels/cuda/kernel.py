"""The residual pass as one Triton kernel. Importing this module needs Triton.

A program owns a block of rows and a span of columns, and walks along them one tile at a time. Each
row keeps a cursor into its CSR entries, so X stays compressed, and Θ and E stay in registers.
"""

# Triton reads annotations as types of its own language, where Python's checkers see none.
# mypy: ignore-errors

import triton
import triton.language as tl

from .objective import costs

# Taller tiles need more registers than a thread has, or leave room for only one program at a time.
ROWS = tl.constexpr(32)
COLUMNS = tl.constexpr(32)  # a row of a tile has a bit for each, in one 32-bit word
DEPTH = tl.constexpr(16)  # columns of a factor in each product; the least that tl.dot takes
LOOK_AHEAD = tl.constexpr(8)  # entries of each row in one load
WARPS = 4


@triton.jit
def _cursors(row_starts, columns, top, m, first):
    """The block's first entry. From it, each row's first entry in or after ``first``, and end."""
    base, rows = tl.load(row_starts + top), top + tl.arange(0, ROWS)
    low = (tl.load(row_starts + tl.minimum(rows, m)) - base).to(tl.int32)
    stop = (tl.load(row_starts + tl.minimum(rows + 1, m)) - base).to(tl.int32)
    high = tl.where(first > 0, stop, low)
    while tl.max(high - low) > 0:
        middle = low + (high - low) // 2
        before = tl.load(columns + base + middle, low < high, first) < first
        low, high = tl.where(before, middle + 1, low), tl.where(before, high, middle)
    return base, low, stop


@triton.jit
def _listed(columns, cursor, stop, first):
    """Which entries of the tile at column ``first`` are listed, and the cursors after them."""
    word = tl.zeros([ROWS], tl.int32)
    most = tl.full([], LOOK_AHEAD, tl.int32)
    while most == LOOK_AHEAD:
        ahead = cursor[:, None] + tl.arange(0, LOOK_AHEAD)[None, :]
        bit = tl.load(columns + ahead, ahead < stop[:, None], first + COLUMNS) - first
        inside = (bit < COLUMNS).to(tl.int32)
        word |= tl.sum(inside << (bit & (COLUMNS - 1)), 1)
        found = tl.sum(inside, 1)
        cursor += found
        most = tl.max(found)
    return (word[:, None] >> tl.arange(0, COLUMNS)[None, :]) & 1, cursor


@triton.jit
def _block(matrix, height, width, top, first, COUNT: tl.constexpr):
    """Where COUNT rows and DEPTH columns of a contiguous matrix are, and which of them exist."""
    i, j = tl.arange(0, COUNT)[:, None], tl.arange(0, DEPTH)[None, :]
    corner = matrix + top.to(tl.int64) * width + first
    return corner + (i * width + j), (i < height - top) & (j < width - first)


@triton.jit
def _loaded(matrix, height, width, top, first, COUNT: tl.constexpr):
    pointers, exist = _block(matrix, height, width, top, first, COUNT)
    return tl.load(pointers, exist, 0)


@triton.jit
def _add_product(result, operand, width, E, top, left, m, n):
    """Add E @ operand to ``result``, for the tile E at (top, left) of an m×n matrix."""
    for first in range(0, width, DEPTH):
        block = _loaded(operand, n, width, left, first, E.shape[1])
        product = tl.dot(E, block, input_precision="ieee")
        pointers, exist = _block(result, m, width, top, first, E.shape[0])
        tl.atomic_add(pointers, product, exist & (product != 0), sem="relaxed")


# Or Triton would compile anew for each argument that is 1 or a multiple of 16.
@triton.jit(do_not_specialize=range(30))
def residual_kernel(
    W,
    Ht,
    right,
    left_t,
    E_right,
    left_E_t,
    sums,
    row_starts,
    x_columns,
    x_values,
    x_weights,
    mask_row_starts,
    mask_columns,
    m: tl.int32,
    n: tl.int32,
    rank: tl.int32,
    right_width: tl.int32,
    left_width: tl.int32,
    span: tl.int32,
    side: tl.int32,
    lists_known: tl.int32,
    pattern: tl.int32,
    weighted: tl.int32,
    signed: tl.int32,
    offset: tl.float64,
    shift: tl.float64,
    leak: tl.float64,
    ceiling: tl.float64,
    knee: tl.float64,
    zero_weight: tl.float64,
    MASKED: tl.constexpr,
    LOSS: tl.constexpr,
):
    """Add to both products, and write this program's four sums to ``sums``.

    All matrices have contiguous rows. ``side`` is 1 if only the entries above the diagonal count,
    -1 if only those below it do, and else 0.
    """
    dtype = W.dtype.element_ty
    offset, leak = tl.full([], offset, dtype), tl.full([], leak, dtype)
    ceiling, shift = tl.full([], ceiling, dtype), tl.full([], shift, dtype)
    knee, zero_weight = tl.full([], knee, dtype), tl.full([], zero_weight, dtype)
    top, first = tl.program_id(0) * ROWS, tl.program_id(1) * span
    end = first + tl.minimum(span, n - first)
    first = tl.where(side > 0, tl.maximum(first, top), first)
    end = tl.where(side < 0, tl.minimum(end, top + ROWS), end)
    i, j = tl.arange(0, ROWS)[:, None], tl.arange(0, COLUMNS)[None, :]

    base, cursor, stop = _cursors(row_starts, x_columns, top, m, first)
    if MASKED:
        mask_base, mask_cursor, mask_stop = _cursors(mask_row_starts, mask_columns, top, m, first)
    latent_loss = tl.zeros([], tl.float64)
    true_loss = tl.zeros([], tl.float64)
    total = tl.zeros([], tl.float64)
    squared_error = tl.zeros([], tl.float64)
    while first < end:
        theta = tl.zeros([ROWS, COLUMNS], dtype)
        for k in range(0, rank, DEPTH):
            w, h = _loaded(W, m, rank, top, k, ROWS), _loaded(Ht, n, rank, first, k, COLUMNS)
            theta = tl.dot(w, tl.trans(h), theta, input_precision="ieee", out_dtype=dtype)
        theta += offset

        counts = (i < m - top) & (j < n - first)
        counts &= (side == 0) | (side * (first - top + (j - i)) > 0)
        if MASKED:
            in_mask, mask_cursor = _listed(mask_columns + mask_base, mask_cursor, mask_stop, first)
            counts &= in_mask == lists_known
        in_x, after = _listed(x_columns + base, cursor, stop, first)
        # Written so that a NaN of Θ counts, and reaches the losses.
        counts &= ~(tl.where(signed != 0, tl.abs(theta) + shift, theta) <= 0) | (in_x != 0)
        if tl.max(counts.to(tl.int32)) > 0:
            places = cursor[:, None] - 1 + tl.cumsum(in_x, 1)
            x = tl.load(x_values + base + places, in_x != 0, 0)
            weights = tl.load(x_weights + base + places, (in_x & weighted) != 0, 1)
            weights = tl.where(in_x != 0, weights, zero_weight)
            latent, true, miss, for_offset, E = costs(
                tl.where(counts, theta, 0), x, signed, shift, ceiling, knee, leak, pattern, LOSS
            )
            E *= weights
            latent_loss += tl.sum(weights * latent)
            true_loss += tl.sum(weights * true)
            total += tl.sum(weights * for_offset)
            squared_error += tl.sum(miss * miss)
            _add_product(E_right, right, right_width, E, top, first, m, n)
            _add_product(left_E_t, left_t, left_width, tl.trans(E), first, top, n, m)
        cursor = after
        first += COLUMNS

    results = sums + 4 * (tl.program_id(0) * tl.num_programs(1) + tl.program_id(1))
    tl.store(results, latent_loss)
    tl.store(results + 1, true_loss)
    tl.store(results + 2, total)
    tl.store(results + 3, squared_error)
