"""Complete squared distances of which only the smallest, or only the largest, were seen."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import checks
from ..decomposition import decompose
from ..decomposition.result import uninterrupted
from ..linalg import capable_device, exact_arithmetic
from ..target import Matrix, Target
from ..target.convert import checked_shape
from .geometry import (
    Sightings,
    classical_scaling,
    curled,
    excess_misfit,
    refined,
    squared_distances,
    uncertainty,
)

_ROUNDING = 1e-6  # of the largest distance
_EXACT, _UNCERTAIN = 1e-9, 0.1
# A misfit within the first factor of the best is as good; beyond the second of the noise, too high.
_AS_GOOD, _ABOVE_NOISE = 2.0, 5.0
_ATTEMPTS, _STEPS = 2, 600


@dataclass(frozen=True, kw_only=True)
class DistanceCompletion:
    """The result of ``complete_distances``.

    Attributes:
        points: (n, dim), centred; any rotation or reflection of them is as good. They are float64,
            on the device of D, or on the CPU if that device has no float64.
        error: The relative misfit to the distances seen and to the threshold.
        components: (n,) labels of the groups that seen pairs connect. Distances from one group to
            another are guesses.
    """

    points: Tensor
    error: float
    components: Tensor

    @property
    def distances(self) -> Tensor:
        """All (n, n) squared distances."""
        return squared_distances(self.points)

    @property
    def connected(self) -> bool:
        """Whether the seen distances join all the points."""
        return not self.components.any()


def complete_distances(
    D: Matrix,
    observed: Matrix,
    dim: int,
    *,
    threshold: float | None = None,
    largest: bool | None = None,
    seed: int = 0,
) -> DistanceCompletion:
    """Find points in ``dim`` dimensions from some of their squared distances.

    It works in float64 on dense (n·dim, n·dim) matrices, and warns if the seen pairs leave points
    unconnected, loose or free to bend, if they fit another shape too, or if the shape found fits
    them worse than their noise explains.

    Args:
        D: (n, n) squared distances; entries that were not seen may hold anything.
        observed: (n, n), True where a distance was seen. One triangle is enough.
        dim: The number of dimensions that the points lie in.
        threshold: The squared distance that parts seen pairs from unseen ones. The default is the
            last one seen.
        largest: Whether the distances above the threshold were seen, rather than those below. The
            default tells by ``threshold``, and is False without one.
        seed: Fixes the starts of the fits that it tries if shortest paths leave a misfit.
    """
    device = capable_device(D.device) if isinstance(D, Tensor) else torch.device("cpu")
    with exact_arithmetic(torch.device("cpu")):
        seen, unit = _sightings(D, observed, threshold, largest)
        dim = checks.whole_number(dim, "dim", 1, max(1, len(seen.D) - 1))
        components = _components(seen)
        best = refined(seen, seen.first_guess(dim))
        shapes = [best]
        for attempt in range(_ATTEMPTS):
            if best[1] <= _EXACT:
                break
            other = refined(seen, _through_nmd(seen, dim, seed + attempt))
            shapes.append(other)
            agree = abs(other[1] - best[1]) <= 1e-3 * best[1]  # two ways to one fit: it is noise
            best = min(best, other, key=lambda found: found[1])
            if agree:
                break
        if best[1] > _EXACT and dim > 1:
            shapes.append(refined(seen, curled(best[0])))
            best = min(shapes, key=lambda found: found[1])
        rivals = [points for points, misfit in shapes if misfit <= _AS_GOOD * best[1]]
        doubt = _doubt(seen, best[0], rivals, components)
    if doubt:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    points = (best[0] - best[0].mean(0)) * unit**0.5
    return DistanceCompletion(
        points=points.to(device), error=best[1], components=components.to(device)
    )


def _doubt(seen: Sightings, points: Tensor, rivals: list[Tensor], components: Tensor) -> str | None:
    """Why the seen distances may not determine the others."""
    count, dim = points.shape
    if components.any():
        return (
            f"The seen pairs leave the points in {int(components.max()) + 1} unconnected groups, "
            "so distances between groups are not determined; see result.components."
        )
    if loose := int((seen.observed.sum(1) < min(dim + 1, count - 1)).sum()):
        return f"{loose} points have at most {dim} seen distances, too few to fix their position."
    if uncertainty(seen, points) > _UNCERTAIN:
        return (
            "The points can bend with hardly any change in the seen distances, so the others may "
            "be far off; more pairs must be seen."
        )
    found = squared_distances(points)
    if any((squared_distances(own) - found).norm() > _UNCERTAIN * found.norm() for own in rivals):
        return (
            "Quite different shapes fit the seen distances about equally well, so the others may "
            "be far off; more pairs must be seen."
        )
    if (excess := excess_misfit(seen, points)) > _ABOVE_NOISE:
        return (
            f"The shape found misses the seen distances by {excess:.2g} times their noise, so it "
            "may be folded or unrolled, and the others far off; more pairs must be seen."
        )
    return None


def _through_nmd(seen: Sightings, dim: int, seed: int) -> Tensor:
    """±(D - threshold) has rank dim + 2, and its positive part is known."""
    sign = 1 if seen.largest else -1
    X = (sign * (seen.D - seen.threshold)).relu() * seen.observed
    if not seen.largest:
        X.fill_diagonal_(seen.threshold)
    fit = decompose(X, min(dim + 2, len(X)), seed=seed, tol=1e-4, max_iter=_STEPS, progress=False)
    return classical_scaling(sign * uninterrupted(fit).model.latent() + seen.threshold, dim)


def _components(seen: Sightings) -> Tensor:
    from scipy.sparse.csgraph import connected_components

    return torch.from_numpy(connected_components(seen.observed.numpy())[1].astype(np.int64))


def _sightings(
    D: Any, observed: Any, threshold: float | None, largest: bool | None
) -> tuple[Sightings, float]:
    """What was seen, checked and mirrored, in units of the largest distance; and that unit."""
    shapes = checked_shape(D, "D"), checked_shape(observed, "observed")
    if len({*shapes[0], *shapes[1]}) > 1:
        raise ValueError(
            f"D and observed must both be (n, n), but are {shapes[0]} and {shapes[1]}."
        )
    given = Target(observed, device="cpu").nonzeros.to_dense().bool().fill_diagonal_(False)
    if not given.any():
        raise ValueError("observed marks no pair of points; True must mark the distances seen.")
    try:
        target = Target(D, mask=given, dtype=torch.float64, device="cpu", signed=True)
    except ValueError as cause:
        raise ValueError(str(cause).replace("X ", "D ", 1).replace("mask=", "observed")) from None
    values = target.nonzeros.to_dense()
    if values.min() < -_ROUNDING:
        raise ValueError(
            f"D has a negative distance at {divmod(int(values.argmin()), len(values))}."
        )
    values = ((values + values.T) / (given.double() + given.T).clamp(min=1)).relu()
    given = given | given.T
    low, high = (float(bound) for bound in values[given].aminmax())
    if threshold is None:
        return Sightings(values, given, low if largest else high, bool(largest)), target.scale
    limit = checks.real_number(threshold, "threshold", 0, strict=True) / target.scale
    beyond = float((values[given] > limit).double().mean())
    if largest is None:
        largest = beyond > 0.5
    if (1 - beyond if largest else beyond) > 0.2 and min(high - limit, limit - low) > _ROUNDING:
        raise ValueError(
            f"The seen distances run from {low * target.scale:.4g} to {high * target.scale:.4g}, "
            f"on both sides of threshold={threshold:g}; it must be a squared distance, like D."
        )
    if (beyond > 0.5) != largest and abs(limit - (low if largest else high)) > _ROUNDING:
        raise ValueError(f"The seen distances lie on the wrong side of threshold for {largest=}.")
    return Sightings(values, given, limit, largest), target.scale
