"""A bounded random sample of a stream of rows."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

MOST_ROWS = 16384


class RowSample:
    """Each row draws a key, and those with the smallest keys stay, in the order of their keys."""

    def __init__(self, capacity: int = MOST_ROWS, seed: int = 0) -> None:
        self._capacity, self._generator = capacity, torch.Generator().manual_seed(seed)
        self._keys: list[Tensor] = []
        self._rows: list[Tensor] = []
        self._held, self._cutoff = 0, 1.0
        self.seen, self.finite = 0, True

    @classmethod
    def of(cls, batches: Tensor | Iterable[Tensor], seed: int = 0) -> RowSample:
        sample = cls(seed=seed)
        for batch in [batches] if isinstance(batches, Tensor) else batches:
            if not isinstance(batch, Tensor) or not batch.ndim:
                raise TypeError("inputs must be a tensor (..., features), or an iterable of them.")
            sample.add(batch)
        return sample

    def add(self, batch: Tensor) -> None:
        """Offer the rows of a (..., features) tensor. Those taken are copied."""
        rows = batch.detach().reshape(-1, batch.shape[-1])
        self.seen += len(rows)
        self.finite &= bool(rows.isfinite().all())
        keys = torch.rand(len(rows), generator=self._generator, dtype=torch.float64, device="cpu")
        taken = keys.argsort()[: min(self._capacity, int((keys < self._cutoff).sum()))]
        if len(taken):
            self._keys.append(keys[taken])
            self._rows.append(rows[taken.to(rows.device)])
            self._held += len(taken)
        if self._held > 1.25 * self._capacity:
            self._thin_out()

    def rows(self) -> Tensor:
        """(rows, features), in a random order."""
        if not self.seen:
            raise ValueError("The inputs hold no rows; pass at least one batch.")
        if not self.finite:
            raise ValueError("The inputs hold NaN or infinity; check the calibration batches.")
        self._thin_out()
        return self._rows[0]

    def _thin_out(self) -> None:
        keys, rows = torch.cat(self._keys), torch.cat(self._rows)
        kept = keys.argsort()[: self._capacity]
        self._keys, self._rows, self._held = [keys[kept]], [rows[kept.to(rows.device)]], len(kept)
        if self._held == self._capacity:
            self._cutoff = float(self._keys[0][-1])
