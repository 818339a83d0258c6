"""Pack a layer's weight A so that its outputs change least: minimise tr((A - Â) C (A - Â)ᵀ).

C is the Gram matrix of the layer's inputs. The work is done on A times the inputs' sizes, for
which C has a unit diagonal. Given the sparse part, the best low-rank part is a truncated SVD in
C's norm; given that, the sparse part takes a step of ADMM.
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from ..kernels import Factors
from ..models.base import gaussian, seeded_generator
from ..models.packed import Parts, factor_rows
from ..optim.updates.algebra import balanced, inverse_gram
from .baselines import svd_rank, top_k_count
from .search import Scored, lowest, nmd_mix, ranks_at
from .source import Source
from .top_k import largest, rising_squares

# Few samples leave some inputs or directions unseen; these keep them from counting for nothing.
_LEAST_VARIANCE, _LEAST_DAMPING, _DAMPING_PER_SAMPLE_SHORT = 1e-2, 0.01, 0.1
_RANK_SHARES, _WORTH_MORE_RANK = (0.1, 0.3, 0.6), 0.95
_PENALTIES, _STEPS_AT_EACH = (0.04, 0.12, 0.36, 1.1), 5
_SUBSPACE_ITERATIONS = 4


class Calibrated:
    """A source whose errors are measured on ``samples`` inputs with that Gram matrix."""

    def __init__(self, source: Source, gram: Tensor, samples: int) -> None:
        self.source, self._A = source, source.entries.to_dense()
        self._gram = (gram / gram.diagonal().mean()).to(self._A)
        variances = self._gram.diagonal()
        self._sizes = (variances + _LEAST_VARIANCE * variances[variances > 0].median()).sqrt()
        damping = _LEAST_DAMPING + _DAMPING_PER_SAMPLE_SHORT * len(gram) / samples
        self._C = self._gram / self._sizes / self._sizes[:, None]
        self._C.diagonal().fill_(1 + damping)
        self._B = self._A * self._sizes
        self._basis: Tensor | None = None
        self._inverses: dict[float, Tensor] = {}

    def error(self, fitted: Tensor) -> float:
        """The relative error in the outputs."""
        return float((_loss(self._A - fitted, self._gram) / self._energy) ** 0.5)

    def rival_errors(self, nbytes: int) -> tuple[float, float]:
        """Those of SVD and top-k, both weighted by the inputs."""
        Q = self._leading(svd_rank(self.source, nbytes))
        kept = largest(self._B.abs().flatten(), top_k_count(self.source, nbytes))
        return self.error(Q @ (Q.T @ self._A)), self.error(self._A * kept.view_as(self._A))

    def estimated_loss(self, nbytes: int) -> float:
        """A quick guess at the squared relative error, from the better of the two plain forms."""
        rank = self.source.most_rank("low rank", nbytes)
        self._leading(rank)
        low_rank = self._damped_energy - float(self._explained[:rank].sum())
        dropped = self._B.numel() - self.source.most_entries("sparse", 0, nbytes)
        return max(0.0, min(low_rank, float(self._dropped_losses[dropped]))) / self._energy

    def best_mix(self, nbytes: int, effort: float) -> Parts:
        source = self.source
        most = source.most_rank("low rank", nbytes)
        low_rank = self._fitted(most, nbytes, 0)
        best = self._fitted(0, nbytes, _STEPS_AT_EACH)
        for rank in ranks_at(_RANK_SHARES, most):
            mixed = self._fitted(rank, nbytes, _STEPS_AT_EACH)
            if not mixed[1] < _WORTH_MORE_RANK * best[1]:
                best = lowest(best, mixed)
                break
            best = mixed
        plain, plain_loss = source.largest_entries(source.most_entries("sparse", 0, nbytes))
        others = [plain, *(parts for parts, _ in nmd_mix(source, nbytes, plain_loss, effort))]
        return lowest(best, low_rank, *map(self._scored, others))[0]

    def _fitted(self, rank: int, nbytes: int, steps: int) -> Scored:
        form, B = "low rank" if rank else "sparse", self._B
        count = self.source.most_entries(form, rank, nbytes)
        Q = self._leading(rank)
        rest = B - Q @ (Q.T @ B)
        kept = largest(rest.abs().flatten(), count).view_as(B)
        S, dual = rest * kept, torch.zeros_like(B)
        penalties = [penalty for penalty in _PENALTIES for _ in range(steps if count else 0)]
        for before, penalty in pairwise(penalties[:1] + penalties):
            dual *= before / penalty
            free = torch.addmm(rest, S - dual - rest, self._inverse(penalty), alpha=penalty) + dual
            kept = largest(free.abs().flatten(), count).view_as(B)
            S = free * kept
            dual = free - S
            if rank:
                Q = self._improved(Q, B - S)
                rest = B - Q @ (Q.T @ (B - S))
        theta = Factors(Q, Q.T @ (B - S) / self._sizes)
        W, H, _ = balanced(theta) if rank else theta
        places = kept.flatten().nonzero()[:, 0]
        return self._scored(Parts(form, W, H, 0.0, places, (S / self._sizes).flatten()[places]))

    def _scored(self, parts: Parts) -> Scored:
        form, W, H, offset, places, values, causal, _ = parts
        W, H, values = map(self.source.rounded, (W, H, values))
        rows = torch.arange(len(W), device=W.device) if causal else None
        fitted = factor_rows(form, W @ H, W.new_tensor(offset), rows)
        fitted.view(-1).index_add_(0, places, values)
        return parts, _loss((self._A - fitted).mul_(self._sizes), self._C)

    def _improved(self, Q: Tensor, R: Tensor) -> Tensor:
        """One subspace iteration on RCRᵀ."""
        basis: Tensor = torch.linalg.qr(R @ (self._C @ (R.T @ Q))).Q
        return basis

    def _leading(self, rank: int) -> Tensor:
        """The directions in which the outputs vary most."""
        if self._basis is None or self._basis.shape[1] < rank:
            B = self._B
            Q = gaussian((len(B), min(rank + rank // 4 + 8, *B.shape)), B, seeded_generator(0))
            Q = torch.linalg.qr(B @ (B.T @ Q) if Q.shape[1] < len(B) else Q).Q
            for _ in range(_SUBSPACE_ITERATIONS):
                Q = self._improved(Q, B)
            H = Q.T @ B
            values, vectors = torch.linalg.eigh((H @ self._C).double() @ H.T.double())
            self._basis, self._explained = Q @ vectors.flip(1).to(Q), values.flip(0)
        return self._basis[:, :rank]

    def _inverse(self, penalty: float) -> Tensor:
        if penalty not in self._inverses:
            self._inverses[penalty] = inverse_gram(self._C, penalty)
        return self._inverses[penalty]

    @cached_property
    def _energy(self) -> float:
        return _loss(self._A, self._gram) or 1.0

    @cached_property
    def _damped_energy(self) -> float:
        return _loss(self._B, self._C)

    @cached_property
    def _dropped_losses(self) -> Tensor:
        return torch.nn.functional.pad(rising_squares(self._B.flatten()).cumsum(0), (1, 0))


def _loss(miss: Tensor, gram: Tensor) -> float:
    return max(0.0, float((miss @ gram).mul_(miss).sum()))
