"""One matrix while it is being packed."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..models.storage.parts import Parts
from .candidates import Candidate, Precision, lowest
from .metric import Metric

WORTH_FINISHING = 1.5  # a trial's loss over the best so far


@dataclass
class Job:
    metric: Metric
    precision: Precision
    effort: float
    nbytes: int = 0  # estimates need none, since they serve to choose it
    found: dict[str, Candidate | None] = field(default_factory=dict)  # by each form that was fitted

    @property
    def best(self) -> Candidate:
        nothing = Candidate(Parts(self.metric.shape, "sparse"), self.metric.energy)
        return lowest(nothing, *self.found.values())

    @property
    def entries(self) -> int:
        return self.metric.shape[0] * self.metric.shape[1]
