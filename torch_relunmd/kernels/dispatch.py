"""Choose the back end of the residual pass."""

from __future__ import annotations

from collections.abc import Hashable
from weakref import WeakKeyDictionary

from .. import native
from ..linalg import keep_freed_memory
from ..target import Target
from .cpu.fused import FusedPass
from .cuda.trial import trusted_back_end
from .interface import Entries, ResidualPass
from .objective import Link, Objective
from .sharded import ShardedPass
from .symmetric import SymmetricPass
from .tiled.residual import TiledPass

# Kept beside the target, not in it, so that a target can be copied and pickled.
_passes: WeakKeyDictionary[Target, dict[Hashable, ResidualPass]] = WeakKeyDictionary()


def residual_pass(
    target: Target,
    objective: Objective | None = None,
    *,
    symmetric: bool = False,
    diagonal: bool = True,
) -> ResidualPass:
    """The fastest pass over ``target``, for an ``objective`` in the units of X; by default squares.

    A ``symmetric`` pass assumes that Θ is symmetric too. It counts the ``diagonal`` or not.
    """
    objective = objective or Objective(Link(target.signed))
    known = _passes.setdefault(target, {})
    # The pass holds a user's loss, so no other can come to have its id.
    identity = objective if objective.numbers() else (id(objective.loss), *objective[::2])
    if (kind := (identity, symmetric, diagonal)) not in known:
        keep_freed_memory()
        scaled = objective.scaled_for(target)
        if symmetric:
            parts = target.symmetric_parts
            upper = back_end(Entries(parts.upper, parts.upper_mask, scaled, upper=True))
            known[kind] = SymmetricPass(upper, parts, scaled, diagonal)
        else:
            sweep = back_end(Entries(target.nonzeros, target.mask, scaled, target.above_diagonal))
            known[kind] = sweep if target.shards.count == 1 else ShardedPass(sweep, target.shards)
    return known[kind]


def back_end(entries: Entries) -> ResidualPass:
    if entries.objective.numbers() is None:
        return TiledPass(entries)
    if (on_cuda := trusted_back_end(entries)) is not None:
        return on_cuda(entries)
    library = native.library() if entries.nonzeros.values.is_cpu else None
    return TiledPass(entries) if library is None else FusedPass(entries, library)
