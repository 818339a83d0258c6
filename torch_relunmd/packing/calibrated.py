"""The metric of a layer's outputs, which couples the columns of its weight."""

from __future__ import annotations

from functools import cached_property, partial
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg import eigh, inverse_gram, on_capable_device, qr
from ..models.storage.parts import Parts
from ..models.storage.values import Coded
from .candidates import Candidate, Misses, Precision, lowest
from .metric import Metric
from .rounding.feedback import CoupledColumns
from .rounding.remainders import USUAL_WIDTH, usual_count, with_remainder
from .rounding.tables import Array
from .source import Source
from .top_k import largest, rising_squares

# Samples show the inputs only roughly, so C moves towards its diagonal by this much for each
# input per sample; and all moves towards no knowledge, which counts as so many samples.
_TO_DIAGONAL, _PRIOR_SAMPLES, _LEAST_PRIOR = 0.2, 16, 0.005
# ADMM's rising penalty at each step: for a fit, for one at a lower count, and for a trial.
_FULL = sorted(5 * (0.04, 0.12, 0.36, 1.1))
_AGAIN, _TRIAL = _FULL[::2], [0.12, 1.1]
_LEAST_REMAINDER = 0.01  # of the bytes; a smaller one is not worth those steps


class Usage(NamedTuple):
    """What calibration has seen of a layer."""

    gram: Tensor  # of its inputs
    samples: int
    rows: Tensor | None = None  # how much each of its outputs moves the network's

    def observed(self, source: Source) -> CalibratedMetric:
        """The error in the outputs for these very inputs."""
        like = source.entries.values
        C = (self.gram / self.gram.diagonal().mean()).to(like)
        return CalibratedMetric(source, like.new_ones(source.shape[0]), C)

    def expected(self, source: Source) -> CalibratedMetric:
        """The error in the network's outputs for other inputs like them."""
        metric, prior = self.observed(source), _LEAST_PRIOR + _PRIOR_SAMPLES / self.samples
        C, rows, variances = metric.C, metric.rows, metric.C.diagonal()
        usual = variances[variances > 0].median()
        variances.add_(prior * usual).mul_(1 + _TO_DIAGONAL * len(C) / self.samples)
        if self.rows is not None:
            rows = (self.rows / self.rows.mean()).to(C) + 4 * prior
        return CalibratedMetric(source, rows / rows.mean(), C.div_(variances.mean()))


class CalibratedMetric(Metric):
    """Σᵢ rowsᵢ · ΔᵢCΔᵢᵀ over the rows Δᵢ of the miss."""

    causal = False

    def __init__(self, source: Source, rows: Tensor, C: Tensor) -> None:
        super().__init__(source)
        self.rows, self.C = rows, C
        self._row_roots, self._column_roots = rows.sqrt()[:, None], C.diagonal().sqrt()
        self._inverses: dict[float, Tensor] = {}

    @cached_property
    def columns(self) -> CoupledColumns:
        return CoupledColumns(self.C, self.matrix.square().mean(0))

    @cached_property
    def energy(self) -> float:
        return float(self.row_energies.sum())

    @property
    def scales(self) -> Tensor:
        return self._row_roots * self._column_roots

    def by_row(self, miss: Tensor) -> Tensor:
        return (miss @ self.C).mul_(miss).sum(1).clamp_(min=0) * self.rows

    def rescored(self, candidate: Candidate) -> Candidate:
        return self.scored(candidate.parts)

    @property
    def entry_losses(self) -> Array:
        return rising_squares((self.matrix * self.scales)[self.matrix != 0]).numpy()

    def term_losses(self, rank: int) -> Array:
        return self._spectrum

    def leading(self, rank: int) -> tuple[Tensor, Tensor, Array]:
        Q = self._directions[:, :rank]
        return Q / self._row_roots, (Q * self._row_roots).T @ self.matrix, self._spectrum[:rank]

    def refitted(self, H: Tensor, remainder: Misses) -> tuple[Tensor, Tensor]:
        rest = self.source.less(remainder)
        Q = qr(rest.right(H @ self.C) * self._row_roots)[0]
        return Q / self._row_roots, rest.left(Q * self._row_roots)

    def largest_misses(self, parts: Parts, count: int) -> Misses:
        miss = self.matrix - parts.dense(self.matrix)
        S = self._pruned(miss, count, _TRIAL)
        return self._listed(S)._replace(rest=float(self.by_row(miss - S).sum()))

    def completed(self, parts: Parts, nbytes: int, precision: Precision) -> Candidate:
        miss, room = self.matrix - parts.dense(self.matrix), nbytes - parts.nbytes
        if room < _LEAST_REMAINDER * nbytes:
            return self.scored(parts)
        count = usual_count(miss.numel(), room, precision, USUAL_WIDTH - 1)
        stored = partial(self._stored, parts, nbytes=nbytes, precision=precision)
        best = stored(self._pruned(miss, count, _FULL))
        if 0 < (kept := best.parts.entries) < 0.97 * count:  # it chose more bits for fewer entries
            best = lowest(best, stored(self._pruned(miss, kept, _AGAIN)))
        # A weight that was pruned before may do better with more entries, each as it is.
        return best if parts.rank else lowest(best, stored(miss))

    def _pruned(self, miss: Tensor, count: int, penalties: list[float]) -> Tensor:
        """``count`` entries that come near ``miss``: ADMM refits them to make up for the others."""

        def kept(M: Tensor) -> Tensor:
            return M * largest(M.abs().flatten(), count).view_as(M)

        wanted = miss * self.scales
        S, dual = kept(wanted), torch.zeros_like(miss)
        for before, penalty in pairwise(penalties[:1] + penalties) if count else ():
            dual *= before / penalty
            free = (wanted + dual).addmm_(S - dual - wanted, self._inverse(penalty), alpha=penalty)
            S = kept(free)
            dual = free - S
        return S / self.scales

    def _stored(self, parts: Parts, S: Tensor, nbytes: int, precision: Precision) -> Candidate:
        """With the entries of ``S`` that fit, each rounding error passed on to the later ones."""
        misses = self._listed(S)
        tried = [even := with_remainder(parts, misses, nbytes, precision, one_width=True).parts]
        if even.entries == len(misses.values):  # all fit, so there may be bits to spare
            tried.append(with_remainder(parts, misses, nbytes, precision).parts)
        if isinstance(even.values, Coded):
            codes = self.columns.sparse_codes(S, even.indices(), even.values)
            tried.append(even._replace(values=even.values.holding(codes)))
        return lowest(*map(self.scored, tried))

    def _listed(self, S: Tensor) -> Misses:
        indices = S.flatten().nonzero()[:, 0]
        return Misses(indices, S.flatten()[indices], 0.0, self.scales.flatten()[indices].square())

    def _inverse(self, penalty: float) -> Tensor:
        if penalty not in self._inverses:
            correlations = self.C / self._column_roots / self._column_roots[:, None]
            self._inverses[penalty] = inverse_gram(correlations, penalty)
        return self._inverses[penalty]

    @cached_property
    def _directions(self) -> Tensor:
        """Those in which the outputs vary, the widest first."""
        vectors = eigh(self._shorter_gram())[1].flip(1)
        if self.shape[0] <= self.shape[1]:
            return vectors
        return torch.nn.functional.normalize(self._whitened() @ vectors, dim=0, eps=1e-30)

    def _shorter_gram(self) -> Tensor:
        if self.shape[0] <= self.shape[1]:
            B = self.matrix * self._row_roots
            return B @ self.C @ B.T
        Z = self._whitened()
        return Z.T @ Z

    def _whitened(self) -> Tensor:
        """A matrix whose plain squared error is this metric."""
        ridge = torch.diag(1e-5 * self.C.diagonal() + 1e-7 * self.C.diagonal().mean())
        root: Tensor = on_capable_device(torch.linalg.cholesky_ex, self.C + ridge)[0]
        return self.matrix * self._row_roots @ root
