"""The C kernel against the same pass in Numba, which must be installed for this."""

from functools import partial
from typing import Any

import numba
import numpy as np
from common.harness import Bench, main, show
from speed import late_in_a_fit

from torch_relunmd.kernels import residual_pass

_ROWS, _COLUMNS = 4, 512


def sweep(W: Any, H: Any, Ht: Any, starts: Any, columns: Any, values: Any, parts: int) -> Any:
    """Θ for four rows by a strip in cache; then both products over the nonzeros of E."""
    (m, rank), n = W.shape, H.shape[1]
    right, left = np.zeros_like(W), np.zeros((parts, n, rank), W.dtype)
    losses, cursors = np.zeros(parts), starts.copy()
    for part in numba.prange(parts):
        tile = np.empty((_ROWS, _COLUMNS), W.dtype)
        for first in range(0, n, _COLUMNS):
            width = min(_COLUMNS, n - first)
            for top in range(part * _ROWS, m, parts * _ROWS):
                tile[:] = 0
                for k in range(rank):
                    h = H[k, first : first + width]
                    a, b = W[top, k], W[min(top + 1, m - 1), k]
                    c, d = W[min(top + 2, m - 1), k], W[min(top + 3, m - 1), k]
                    for j in range(width):
                        tile[0, j] += a * h[j]
                        tile[1, j] += b * h[j]
                        tile[2, j] += c * h[j]
                        tile[3, j] += d * h[j]
                for i in range(top, min(top + _ROWS, m)):
                    for j in range(width):
                        e, column = tile[i - top, j], first + j
                        if cursors[i] < starts[i + 1] and columns[cursors[i]] == column:
                            e -= values[cursors[i]]
                            cursors[i] += 1
                        elif e <= 0:
                            continue
                        losses[part] += e * e
                        for k in range(rank):
                            right[i, k] += e * Ht[column, k]
                            left[part, column, k] += e * W[i, k]
    return losses.sum(), right, left.sum(0)


def kernels(bench: Bench) -> None:
    rows, compiled = [], numba.njit(sweep, parallel=True, fastmath=True)
    for name, X in bench.matrices(["mycielskian10", "hitech"]).items():
        target, theta = late_in_a_fit(bench, X, 32)
        arrays = (
            own.contiguous().numpy() for own in (theta.W, theta.H, theta.H.T, *target.nonzeros[1:4])
        )
        theirs = partial(compiled, *arrays, numba.get_num_threads())
        ours = partial(residual_pass(target), theta, right=theta.H.T, left=theta.W.T)
        first, found = bench.timed(theirs)
        assert np.isclose(found[0], ours().latent_loss, rtol=0.02)
        (in_numba,), (in_c,) = bench.fastest(theirs), bench.fastest(ours)
        rows.append((name, in_numba / in_c, first))
    show("A pass at rank 32", ("matrix", "Numba / C", "Numba's first call, seconds"), rows)


if __name__ == "__main__":
    main(__doc__, {"kernels": kernels})
