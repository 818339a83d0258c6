"""Choose the back end of the residual pass."""

from __future__ import annotations

from collections.abc import Hashable
from weakref import WeakKeyDictionary

from .. import native
from ..linalg import keep_freed_memory
from ..target import Target
from .cpu.fused import FusedPass
from .cuda.trial import trusted_back_end
from .interface import Entries, ResidualPass, Visits
from .objective import Link, Objective
from .sharded import ShardedPass
from .symmetric import SymmetricPass
from .tiled.nonzeros import NonzerosPass
from .tiled.residual import TiledPass

# Kept beside the target, not in it, so that a target can be copied and pickled.
_passes: WeakKeyDictionary[Target, dict[Hashable, ResidualPass]] = WeakKeyDictionary()


def residual_pass(
    target: Target,
    objective: Objective | None = None,
    *,
    symmetric: bool = False,
    diagonal: bool = True,
    visits: Visits = Visits.NEEDED,
) -> ResidualPass:
    """The fastest pass over ``target``, for an ``objective`` in the units of X; by default squares.

    A ``symmetric`` pass assumes that Θ is symmetric too. It counts the ``diagonal`` or not.
    """
    objective = objective or Objective(Link(target.signed))
    known = _passes.setdefault(target, {})
    # The pass holds a user's loss, so no other can come to have its id.
    identity = objective if objective.numbers() else (id(objective.loss), *objective[::2])
    if (kind := (identity, symmetric, diagonal, visits)) not in known:
        keep_freed_memory()
        scaled = objective.scaled_for(target)
        if symmetric:
            parts = target.symmetric_parts
            upper = back_end(Entries(parts.upper, parts.upper_mask, scaled, upper=True), visits)
            known[kind] = SymmetricPass(upper, parts, scaled, diagonal)
        else:
            entries = Entries(target.nonzeros, target.mask, scaled, target.above_diagonal)
            sweep = back_end(entries, visits)
            known[kind] = sweep if target.shards.count == 1 else ShardedPass(sweep, target.shards)
    return known[kind]


def back_end(entries: Entries, visits: Visits = Visits.NEEDED) -> ResidualPass:
    is_compiled = entries.objective.numbers() is not None
    if is_compiled and visits != Visits.NONZEROS and (on_cuda := trusted_back_end(entries)):
        return on_cuda(entries)
    if is_compiled and entries.nonzeros.values.is_cpu and (library := native.library()):
        return FusedPass(entries, library, visits)
    return NonzerosPass(entries) if visits == Visits.NONZEROS else TiledPass(entries)
