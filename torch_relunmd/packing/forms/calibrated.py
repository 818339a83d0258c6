"""Low rank plus a sparse remainder, for a metric that couples the columns.

The work is done on the matrix scaled so that C has a unit diagonal and the rows count alike. Given
the sparse part, the best low-rank part is a truncated SVD in C's norm; given that, the sparse part
takes a step of ADMM, which refits the kept entries to make up for the pruned ones.
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from ...linalg import eigh, inverse_gram, on_capable_device, qr
from ...models.storage.parts import Parts
from ...models.storage.values import Coded
from ..candidates import Candidate, Misses, Precision, lowest
from ..metric import Metric
from ..rounding import matrices
from ..top_k import largest
from .low_rank import planned_rank
from .sparse import USUAL_WIDTH, completed, usual_count

_FACTOR_SHARES, _WORTH_MORE_RANK = (0.1, 0.3, 0.6), 0.95
_PENALTIES, _STEPS_AT_EACH = (0.04, 0.12, 0.36, 1.1), 5


def spectrum(B: Tensor, C: Tensor) -> Tensor:
    """The falling eigenvalues of BCBᵀ."""
    values: Tensor = on_capable_device(torch.linalg.eigvalsh, _shorter_gram(B, C)[0])
    return values.flip(0).clamp(min=0)


def leading_directions(B: Tensor, C: Tensor) -> Tensor:
    """Its eigenvectors, in that order: the directions in which the outputs vary most."""
    gram, Z = _shorter_gram(B, C)
    vectors = eigh(gram)[1].flip(1)
    return vectors if Z is None else torch.nn.functional.normalize(Z @ vectors, dim=0, eps=1e-30)


def _shorter_gram(B: Tensor, C: Tensor) -> tuple[Tensor, Tensor | None]:
    """BCBᵀ; or, for a tall B, ZᵀZ and a Z with ZZᵀ = BCBᵀ."""
    if len(B) <= B.shape[1]:
        return B @ C @ B.T, None
    ridge = torch.diag(1e-5 * C.diagonal() + 1e-7 * C.diagonal().mean())
    Z = B @ on_capable_device(torch.linalg.cholesky_ex, C + ridge)[0]
    return Z.T @ Z, Z


class CalibratedMix:
    def __init__(self, metric: Metric, precision: Precision) -> None:
        assert metric.C is not None
        self._metric, self._precision = metric, precision
        self._rows, self._columns = metric.rows.sqrt()[:, None], metric.C.diagonal().sqrt()
        self._C = metric.C / self._columns / self._columns[:, None]
        self.B = metric.matrix * self._rows * self._columns
        self._shape = len(self.B), self.B.shape[1]
        self._inverses: dict[float, Tensor] = {}

    @cached_property
    def spectrum(self) -> Tensor:
        return spectrum(self.B, self._C)

    @cached_property
    def _leading(self) -> Tensor:
        return leading_directions(self.B, self._C)

    def low_rank(self, nbytes: int) -> list[Candidate]:
        return self._fitted(nbytes, nbytes)

    def mixes(self, nbytes: int) -> list[Candidate]:
        """Sparse alone, and then more and more of the bytes for factors, while that pays."""
        found = self._fitted(0, nbytes)
        for share in _FACTOR_SHARES:
            before = lowest(*found).loss
            if mixed := self._fitted(int(share * nbytes), nbytes):
                found += mixed
                if not mixed[0].loss < _WORTH_MORE_RANK * before:
                    break
        return found

    def completed(self, parts: Parts, S: Tensor, nbytes: int) -> Candidate:
        """With the entries of ``S`` that fit, each rounding error passed on to the later ones."""
        metric, A = self._metric, self._metric.matrix
        indices = S.flatten().nonzero()[:, 0]
        weights = (self._rows * self._columns).square().flatten()[indices]
        misses = Misses(indices, S.flatten()[indices], 0.0, weights)
        factors, precision = parts, self._precision
        tried = [parts := completed(factors, misses, nbytes, precision, one_width=True).parts]
        if parts.entries == len(indices):  # all fit, so there may be bits to spare
            tried.append(completed(factors, misses, nbytes, precision).parts)
        if isinstance(parts.values, Coded) and metric.feedback is not None:
            kept = parts.indices()
            M = torch.zeros_like(S).view(-1).index_copy_(0, kept, S.flatten()[kept]).view_as(S)
            codes = metric.feedback.swept_entries(M, kept, parts.values)
            tried.append(parts._replace(values=parts.values.holding(codes)))
        return lowest(*(Candidate(own, metric.loss(A - own.dense(A))) for own in tried))

    def _fitted(self, factor_bytes: int, nbytes: int) -> list[Candidate]:
        rank, Q, size = 0, self.B[:, :0], self.B.numel()
        if factor_bytes:
            squares = self.spectrum.cpu().double().numpy()
            plan = planned_rank(squares, squares.sum(), self._shape, factor_bytes, self._precision)
            if not (rank := plan.rank):
                return []
            Q = self._leading[:, :rank]
        count = usual_count(size, nbytes - factor_bytes, self._precision, USUAL_WIDTH - 1)
        Q, S = self._separated(Q, torch.zeros_like(self.B), count, _PENALTIES)
        found = self._stored(Q, S, factor_bytes, nbytes)
        if found and 0 < (kept := found[0].parts.entries) < 0.97 * count:
            # It chose more bits for fewer entries, so those must be fitted again.
            Q, S = self._separated(Q, S, kept, _PENALTIES[2:])
            found = [lowest(*found, *self._stored(Q, S, factor_bytes, nbytes))]
        return found

    def _separated(
        self, Q: Tensor, S: Tensor, count: int, penalties: tuple[float, ...]
    ) -> tuple[Tensor, Tensor]:
        """A basis for the low-rank part, and the sparse part with ``count`` entries."""
        if not count:
            return Q, torch.zeros_like(S)
        B, dual = self.B, torch.zeros_like(S)
        rest = B - Q @ (Q.T @ (B - S))
        S = S if S.any() else rest * largest(rest.abs().flatten(), count).view_as(B)
        steps = [penalty for penalty in penalties for _ in range(_STEPS_AT_EACH)]
        for before, penalty in pairwise(steps[:1] + steps):
            dual *= before / penalty
            free = torch.addmm(rest, S - dual - rest, self._inverse(penalty), alpha=penalty) + dual
            S = free * largest(free.abs().flatten(), count).view_as(B)
            dual = free - S
            if Q.shape[1]:
                R = B - S
                Q = qr(R @ (self._C @ (R.T @ Q)))[0]
                rest = B - Q @ (Q.T @ R)
        return Q, S

    def _stored(self, Q: Tensor, S: Tensor, factor_bytes: int, nbytes: int) -> list[Candidate]:
        parts: Parts | None = Parts(self._shape, "sparse")
        S = S / self._rows / self._columns
        if Q.shape[1]:
            R = self._metric.matrix - S
            parts = rounded_factors(Q / self._rows, (Q * self._rows).T @ R, self._metric,
                                    factor_bytes, self._precision.dtype)  # fmt: skip
        return [] if parts is None else [self.completed(parts, S, nbytes)]

    def _inverse(self, penalty: float) -> Tensor:
        if penalty not in self._inverses:
            self._inverses[penalty] = inverse_gram(self._C, penalty)
        return self._inverses[penalty]


def rounded_factors(
    W: Tensor, H: Tensor, metric: Metric, nbytes: int, dtype: torch.dtype
) -> Parts | None:
    """WH within ``nbytes``: round H with its errors passed on, refit W to that, and round W."""
    (m, n), C, feedback = metric.matrix.shape, metric.C, metric.feedback
    assert C is not None
    assert feedback is not None
    even = (H.norm(dim=1) / W.norm(dim=0)).sqrt().nan_to_num(1, 1).clamp(1e-10, 1e10)
    W, H = W * even, H / even[:, None]
    weights = (metric.rows @ W.square())[:, None] * feedback.weights

    def swept(F: Tensor, coded: Coded) -> Tensor:
        return feedback.swept(F, coded).codes

    right = matrices.rounded_factor(H, nbytes * n // (m + n), dtype, weights, swept)
    if right is None:
        return None
    rounded = matrices.as_floats(right, H.dtype)
    weighed = rounded @ C
    gram = weighed @ rounded.T
    W = W @ (H @ weighed.T @ inverse_gram(gram, 1e-6 * float(gram.diagonal().mean())))
    weights = gram.diagonal()[:, None] * metric.rows
    left = matrices.rounded_factor(W.T, nbytes - right.nbytes, dtype, weights)
    return None if left is None else Parts((m, n), "low rank", matrices.as_left_factor(left), right)
