"""Expectation-maximisation."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..kernels import SMALL_MATRIX, Factors, Residual, row_blocks
from ..linalg import on_capable_device
from ..models import ReLUNMD
from ..target import Matrix, Target
from .base import Point
from .naive import Naive, NaiveMemory
from .updates.latent import Latent

# Any r rows can be fitted exactly. Without a floor their variances vanish, and they pin H down.
_LEAST_SHARE = 0.1


class EMMemory(NaiveMemory):
    variance: Tensor  # (m, 1)


class EM(Naive):
    """Treat Z as Gaussian about Θ; take the truncated SVD of its mean given X as Θ (Saul).

    Args:
        row_variances: One variance for each row instead of one for all. The SVD then weighs each
            row by its precision. No variance falls below a tenth of their mean.
    """

    has_l2 = False
    takes_ceiling = False

    memory: EMMemory

    def __init__(
        self,
        model: ReLUNMD,
        X: Matrix | Target,
        *,
        mask: Matrix | None = None,
        l2: float = 0.0,
        svd_iterations: int = 1,
        row_variances: bool = False,
    ) -> None:
        super().__init__(model, X, mask=mask, l2=l2, svd_iterations=svd_iterations)
        self.add_options(row_variances=row_variances)

    def start(self, theta: Factors) -> Point:
        target = self.target
        values, count = target.nonzeros.values, target.known_entries
        variance = float(values.square().sum()) / count - (float(values.sum()) / count) ** 2
        self._keep(theta.W.new_full((len(theta.W), 1), variance))
        return super().start(theta)

    def advance(self, point: Point) -> Point:
        old, sigma = point.theta, self.memory["variance"].sqrt()
        posterior = _Posterior(self.target, old, sigma)
        # Dividing each row by its σ turns the weighted fit into a plain one.
        weighted = old._replace(W=old.W / sigma)
        W, H, offset = self._truncated(Latent.at(posterior, weighted), weighted)
        if self.free.W and self.free.H:  # keep the factors of one size
            typical = sigma.mean().sqrt()
            W, H = W / typical, H * typical
        new = Factors(W * sigma if self.free.W else old.W, H, offset)
        self._keep(posterior.expected_misfit(new))
        return self.measure(new)

    def _keep(self, variance: Tensor) -> None:
        mean, eps = variance.mean(), torch.finfo(variance.dtype).eps
        by_row = self.options["row_variances"]
        variance = variance.clamp(min=mean * _LEAST_SHARE) if by_row else mean.expand_as(variance)
        self.memory["variance"] = variance.clamp(min=eps**2)


def censored_moments(g: Tensor) -> tuple[Tensor, Tensor]:
    """For z ~ N(g, 1) given z ≤ 0: g minus its mean, and its variance."""
    rho = math.sqrt(2 / math.pi) / on_capable_device(torch.special.erfcx, g / math.sqrt(2))
    # Far out, 1 - (ρ - g)ρ is all rounding; its series in 1/g² takes over.
    u = g.square().reciprocal()
    far = g > torch.finfo(g.dtype).eps ** -0.11
    return rho, torch.where(far, u * (1 - u * (6 - 50 * u)), 1 - (rho - g) * rho)


class _Posterior:
    """A residual pass whose E is (Θ - the mean of Z) / σ."""

    def __init__(self, target: Target, theta: Factors, sigma: Tensor) -> None:
        self._target, self._theta, self._sigma = target, theta, sigma
        self._kept = list(self._compute()) if math.prod(target.shape) <= SMALL_MATRIX else None

    def __call__(
        self,
        theta: Factors,
        *,
        right: Tensor | None = None,
        left: Tensor | None = None,
        total: bool = False,
        leak: float = 1.0,
        pattern: bool = False,
    ) -> Residual:
        (m, n), new_zeros = self._target.shape, self._sigma.new_zeros
        E_right = new_zeros(m, 0 if right is None else right.shape[1])
        left_E = new_zeros(0 if left is None else len(left), n)
        for rows, E, _ in self._kept or self._compute():
            if right is not None:
                E_right[rows] = E @ right
            if left is not None:
                left_E.addmm_(left[:, rows], E)
        return Residual(math.nan, math.nan, math.nan, E_right, left_E)

    def expected_misfit(self, new: Factors) -> Tensor:
        """Each row's mean of (Z - the new Θ)² under this posterior, (m, 1)."""
        old, sigma = self._theta, self._sigma
        misfit = torch.empty_like(sigma)
        for rows, E, variance in self._kept or self._compute():
            miss = (new.W[rows] @ new.H - old.W[rows] @ old.H).addcmul_(E, sigma[rows])
            misfit[rows] = miss.square_().mean(1, keepdim=True) + variance * sigma[rows].square()
        return misfit

    def _compute(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """For each block: its rows, E, and each row's mean variance in units of σ²."""
        W, H, offset = self._theta
        for rows, x in row_blocks(self._target.nonzeros, self._target.mask):
            sigma = self._sigma[rows]
            g = (W[rows] @ H).add_(offset).div_(sigma)
            rho, variance = censored_moments(g)
            E = torch.where(x > 0, g - x / sigma, rho * (x == 0))
            variance = torch.where(x.isnan(), 1.0, variance * (x == 0))
            yield rows, E, variance.mean(1, keepdim=True)
