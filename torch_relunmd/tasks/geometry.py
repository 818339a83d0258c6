"""From squared distances to points."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_STEPS, _PATIENCE = 150, 12
# With these, points that can bend with no misfit at all have an uncertainty of the order of 1.
_LEAST_NOISE, _RIDGE = 1e-6, 1e-13
_CLIQUES, _CLIQUE_SIZE = 15, 20


class Sightings(NamedTuple):
    """Symmetric float64 matrices on the CPU; the diagonal counts as unseen."""

    D: Tensor
    observed: Tensor
    threshold: float
    largest: bool

    def first_guess(self, dim: int) -> Tensor:
        """Points from the shortest paths over seen pairs, or else with unseen pairs half way."""
        from scipy.sparse.csgraph import shortest_path

        if self.largest:
            return classical_scaling(
                self.D.where(self.observed, self.threshold / 2).fill_diagonal_(0), dim
            )
        # SciPy takes a length near zero for no edge.
        paths = shortest_path((self.D.sqrt().clamp(min=1e-6) * self.observed).numpy())
        paths[np.isinf(paths)] = 1.5 * paths[np.isfinite(paths)].max() + self.threshold**0.5
        return classical_scaling(torch.from_numpy(paths).square(), dim)

    def residual(self, points: Tensor) -> Tensor:
        """The miss on seen pairs; on the others, how far they are on the seen side."""
        fitted = squared_distances(points)
        excess = fitted - self.threshold
        unseen = excess.clamp(min=0) if self.largest else excess.clamp(max=0)
        return (fitted - self.D).where(self.observed, unseen).fill_diagonal_(0)


def squared_distances(points: Tensor) -> Tensor:
    lengths = points.square().sum(1)
    squares = torch.addmm(lengths[:, None] + lengths, points, points.T, alpha=-2)
    return squares.clamp_(min=0).fill_diagonal_(0)


def classical_scaling(D: Tensor, dim: int) -> Tensor:
    D = (D + D.T) / 2
    gram = (D.mean(0) + D.mean(1, keepdim=True) - D - D.mean()) / 2
    values, vectors = torch.linalg.eigh(gram)
    # A column of exact zeros would never move.
    points: Tensor = vectors[:, -dim:] * values[-dim:].clamp(min=1e-6 * values[-1].abs()).sqrt()
    return points.flip(1)


def curled(points: Tensor) -> Tensor:
    """The points with their longest axis bent into three quarters of a circle, across the thinnest.

    Bending a straight shape changes no distance to first order, so ``uncertainty`` cannot see it.
    """
    centred = points - points.mean(0)
    bent: Tensor = centred @ torch.linalg.eigh(centred.T @ centred).eigenvectors
    radius = float(bent[:, -1].max() - bent[:, -1].min()) / (1.5 * np.pi) or 1.0
    angle, height = bent[:, -1] / radius, bent[:, 0] + radius
    bent[:, 0], bent[:, -1] = height * angle.cos(), height * angle.sin()
    return bent


def refined(seen: Sightings, points: Tensor) -> tuple[Tensor, float]:
    """Levenberg-Marquardt on the NMD's latent loss; the points and their relative misfit."""
    E, damping, norm = seen.residual(points), 1e-2, float(seen.D.norm()) or 1.0
    misfits = [float(E.norm()) / norm]
    while len(misfits) <= _STEPS and misfits[-1] > 1e-14 and damping < 1e6:
        if len(misfits) > _PATIENCE and misfits[-1] > 0.999 * misfits[-_PATIENCE]:
            break
        gaps = points[:, None] - points
        hessian = _gauss_newton(gaps, seen.observed | (E != 0))
        hessian.diagonal().add_(damping * hessian.diagonal().mean())
        gradient = 2 * (E[..., None] * gaps).sum(1)
        factor = torch.linalg.cholesky_ex(hessian).L
        trial = points - torch.cholesky_solve(gradient.view(-1, 1), factor).view_as(points)
        trial_E = seen.residual(trial)
        if trial_E.norm() < E.norm():
            points, E, damping = trial, trial_E, max(damping / 5, 1e-13)
        else:
            damping *= 6
        misfits.append(float(E.norm()) / norm)
    return points, misfits[-1]


def uncertainty(seen: Sightings, points: Tensor) -> float:
    """The relative error in all squared distances, to first order, if the misfit is noise."""
    if not seen.D.any():
        return 0.0
    size = squared_distances(points).square().sum() / 2
    gaps = points[:, None] - points
    hessian = _gauss_newton(gaps, seen.observed)
    hessian.diagonal().add_(_RIDGE * hessian.diagonal().mean())
    gain = torch.linalg.solve(hessian, _gauss_newton(gaps, torch.ones_like(seen.observed))).trace()
    variance = seen.residual(points)[seen.observed].square().mean() / size
    return float((gain * variance.clamp(min=2 * (_LEAST_NOISE / len(points)) ** 2)).sqrt())


def excess_misfit(seen: Sightings, points: Tensor) -> float:
    """How many times the misfit exceeds the noise in the data; 0 if that cannot be told.

    The noise shows in cliques, whose pairs were all seen, and which so have no false shapes.
    """
    (count, dim), levels = points.shape, []
    for centre in range(0, count, -(-count // _CLIQUES)):
        members = _clique(seen, centre)
        if len(members) >= dim + 3:
            D, observed = (own[members][:, members] for own in seen[:2])
            part = seen._replace(D=D, observed=observed)
            levels.append(_noise(part, refined(part, classical_scaling(D, dim))[0]))
    if not levels:
        return 0.0
    return _noise(seen, points) / max(float(np.median(levels)), _LEAST_NOISE)


def _clique(seen: Sightings, centre: int) -> list[int]:
    members, common = [centre], seen.observed[centre].clone()
    while common.any() and len(members) < _CLIQUE_SIZE:
        members.append(int((seen.observed[common].sum(0) + 1).mul(common).argmax()))
        common &= seen.observed[members[-1]]
    return members


def _noise(seen: Sightings, points: Tensor) -> float:
    """The relative noise that would leave this misfit, given how much the points can absorb."""
    (count, dim), pairs = points.shape, int(seen.observed.sum()) // 2
    spare = max(1, pairs - count * dim + dim * (dim + 1) // 2)
    misfit = float(seen.residual(points).norm()) / (float(seen.D.norm()) or 1.0)
    return float(misfit * (pairs / spare) ** 0.5)


def _gauss_newton(gaps: Tensor, active: Tensor) -> Tensor:
    """JᵀJ, (n·dim, n·dim), for the squared lengths of the ``active`` ones among ``gaps``."""
    n, _, dim = gaps.shape
    blocks = torch.einsum("ija,ijb->iajb", gaps * active[..., None], -4 * gaps).contiguous()
    blocks.diagonal(dim1=0, dim2=2).copy_(-blocks.sum(2).permute(1, 2, 0))
    return blocks.view(n * dim, n * dim)
