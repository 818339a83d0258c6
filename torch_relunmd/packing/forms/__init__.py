"""The table of forms: the ways to spend the bytes. A new form needs a file here, and a row."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

from ..candidates import Candidate
from ..job import Job
from ..rounding.tables import Array
from . import grid, low_rank, nmd, softmax, sparse


class Form(NamedTuple):
    # A quick guess at its loss in each number of bytes. That is infinite where the form does not
    # apply, and NaN where only a fit can tell.
    estimate: Callable[[Job, list[int]], Array]
    # Its best for each job, or None. The matrices of a stack come together, so as to share work.
    fit: Callable[[list[Job]], Iterable[Candidate | None]]
    # It is fitted unless its estimate is this many times the lowest loss so far. Estimates leave
    # out that forms mix, that indices cluster, and that values repeat.
    margin: float = 2.5
    # The same beside an ample grid that passes its errors on: that is quick, and hard to beat.
    narrow_margin: float = 1


# The dearer fits come later, so that they know the loss to beat and can give up early.
FORMS = {
    "grid": Form(grid.estimate, partial(map, grid.fit)),
    "plain": Form(grid.estimate_plain, partial(map, grid.fit_plain)),
    "sparse": Form(sparse.estimate, partial(map, sparse.fit), margin=10, narrow_margin=1.5),
    "softmax": Form(softmax.estimate, partial(map, softmax.fit)),
    "low rank": Form(low_rank.estimate, partial(map, low_rank.fit)),
    "nmd": Form(nmd.estimate, partial(map, nmd.fit)),
}
