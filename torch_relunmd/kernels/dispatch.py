"""Choose the back end of the residual pass."""

from __future__ import annotations

import math
from weakref import WeakKeyDictionary

from .. import native
from ..linalg import keep_freed_memory
from ..target import Target
from .cpu.fused import FusedPass
from .cuda.trial import trusted_back_end
from .interface import Entries, ResidualPass
from .sharded import ShardedPass
from .symmetric import SymmetricPass
from .tiled.residual import TiledPass
from .tiled.signed import SignedPass

# Kept beside the target, not in it, so that a target can be copied and pickled.
_passes: WeakKeyDictionary[Target, dict[tuple[bool, bool, float], ResidualPass]] = (
    WeakKeyDictionary()
)


def residual_pass(
    target: Target, *, symmetric: bool = False, diagonal: bool = True, ceiling: float | None = None
) -> ResidualPass:
    """The fastest pass over ``target``.

    A ``symmetric`` pass assumes that Θ is symmetric too. It counts the ``diagonal`` or not.
    The ``ceiling`` is in the units of X.
    """
    known = _passes.setdefault(target, {})
    kind = symmetric, diagonal, math.inf if ceiling is None else ceiling
    if kind not in known:
        keep_freed_memory()
        top = target.scaled_ceiling(ceiling)
        if symmetric:
            parts = target.symmetric_parts
            upper = _back_end(Entries(parts.upper, parts.upper_mask, upper=True, ceiling=top))
            known[kind] = SymmetricPass(upper, parts.diagonal, parts.diagonal_known & diagonal, top)
        else:
            entries = Entries(target.nonzeros, target.mask, target.above_diagonal, top)
            own = SignedPass(entries) if target.signed else _back_end(entries)
            known[kind] = own if target.shards.count == 1 else ShardedPass(own, target.shards)
    return known[kind]


def _back_end(entries: Entries) -> ResidualPass:
    if (on_cuda := trusted_back_end(entries)) is not None:
        return on_cuda(entries)
    library = native.library() if entries.nonzeros.values.is_cpu else None
    return TiledPass(entries) if library is None else FusedPass(entries, library)
