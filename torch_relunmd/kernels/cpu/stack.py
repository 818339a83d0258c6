"""The residual pass over many small matrices of one shape, in one call of the compiled kernel."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ... import native
from ...native.jobs import Array, addresses, new_jobs, run_each, set_views
from .fused import FusedPass


def stack_pass(
    sweeps: Sequence[FusedPass],
    theta: tuple[Tensor, Tensor, Array],
    *,
    right: tuple[Tensor, Tensor] | None = None,
    left: tuple[Tensor, Tensor] | None = None,
    leak: Array | float = 1.0,
    pattern: bool = False,
) -> Array:
    """Give records with each matrix's ``latent_loss``, ``true_loss`` and ``total``.

    Args:
        sweeps: One for each of k matrices.
        theta: W (k, m, r), the transpose of H (k, n, r), and the offsets.
        right: V (k, n, w), and where E @ V goes (k, m, w).
        left: V (k, m, w), and where Eᵀ @ V goes (k, n, w).
        leak: As in ``ResidualPass``, for all or for each.
        pattern: As in ``ResidualPass``.
    """
    (W, Ht, offsets), library = theta, native.library()
    assert library is not None
    (m, n), count = sweeps[0].shape, len(sweeps)
    jobs = new_jobs(native.Pass, count)
    jobs["offset"], jobs["leak"], jobs["pattern"] = offsets, leak, pattern
    # The kernel trusts its pointers.
    assert (W.shape[:2], Ht.shape) == ((count, m), (count, n, W.shape[2]))
    set_views(jobs["W"], W)
    set_views(jobs["H"], Ht.mT)
    for name, result, pair, sides in (
        ("right", "E_right", right, (n, m)),
        ("left", "left_E", left, (m, n)),
    ):
        if pair is not None:
            V, out = pair
            assert (V.shape[:2], out.shape) == ((count, sides[0]), (count, sides[1], V.shape[2]))
            assert out[0].is_contiguous()
            assert V.dtype == out.dtype == W.dtype
            set_views(jobs[name], V if name == "right" else V.mT)
            jobs[result] = addresses(out)
    run_each(library, W.dtype, jobs, np.array([ctypes.addressof(own.struct) for own in sweeps]))
    return jobs
