"""``decompose``: the main job in one call."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Literal

import torch

from .. import checks
from ..kernels import Factors, Loss
from ..linalg import exact_arithmetic
from ..models import ModelStack
from ..models.base import Offset, read_objective
from ..native import sharing_cores
from ..optim import Solver
from ..optim.registry import solver_named
from ..target import Matrix, Target, as_target
from ..target.stacks import batch_shape_of, in_matrix, matrices_of
from .cautions import caution
from .jobs import Job, fit_all, fit_alone
from .penalty import zero_weight_for
from .problem import Init, Problem
from .rank import rank_for_ratio
from .result import Fit, StackFit
from .stopping import Limits

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


def decompose(
    X: Matrix | Target,
    rank: int | None = None,
    *,
    ratio: float | None = None,
    max_error: float | None = None,
    solver: str | type[Solver] = "auto",
    solver_options: Mapping[str, Any] | None = None,
    symmetric: bool = False,
    signed: bool = False,
    exact_diagonal: bool = False,
    offset: Offset = 0.0,
    ceiling: float | None = None,
    mask: Matrix | None = None,
    loss: str | Loss = "squared",
    weights: Matrix | None = None,
    zero_weight: float | None = None,
    l2: float | Literal["auto"] = 0.0,
    init: Init | None = None,
    seed: int = 0,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    progress: bool | None = None,
    tol: float = 1e-4,
    max_iter: int | None = None,
    max_time: float | None = None,
    stall: float | None = None,
    process_group: ProcessGroup | None = None,
) -> Fit:
    """Fit X ≈ max(0, WH + offset), and return the best model seen, also on Ctrl-C.

    Give one of ``rank``, ``ratio`` and ``max_error``, or factors as ``init``.

    Args:
        X: (m, n) tensor (dense or sparse), NumPy array or SciPy sparse matrix; or a DataFrame,
            AnnData or ``io.LabelledMatrix``, whose labels the model keeps. Or a dense (..., m, n)
            stack: each matrix is then fitted on its own, and the result is a ``StackFit``.
        rank: r, from 1 to min(m, n).
        ratio: Entries of the factors over nonzeros of X; the rank is rounded down.
        max_error: Search for a small rank that reaches this relative error. It replaces ``tol``.
        solver: "auto", a name from docs/solvers.md, or a subclass of ``optim.Solver``.
        solver_options: Keyword arguments for that solver's class.
        symmetric: Fit max(0, UUᵀ + offset) to a symmetric X.
        signed: Fit sign(WH)·max(0, |WH| + offset) to an X of both signs. Its offset is learned
            unless a negative one is given, since 0 would be plain low rank.
        exact_diagonal: With ``symmetric``, store the diagonal instead of fitting it.
        offset: A fixed number, or "learn".
        ceiling: A number c makes the model min(c, max(0, WH + offset)), which suits an X with
            many entries at c, such as a graph of zeros and ones. No entry may be above it.
        mask: (m, n), or a stack like X; False marks an entry as unknown.
        loss: What is minimised: "squared"; "huber", for outliers; "kl", for counts; or an
            ``optim.Loss``, such as ``optim.Huber(scale)``. ``fit.error`` stays the plain error.
        weights: (m, n), dense or sparse, or a stack like X: the weight of each nonzero of X in
            the loss. Its values elsewhere are ignored.
        zero_weight: The weight of every known zero; by default 1. But where ``l2="auto"`` meets
            zeros and ones without a mask or weights, the zeros together weigh at most five times
            the ones.
        l2: Adds l2·(‖W‖² + ‖H‖²) to the loss. The best model is then judged by the sum. "auto"
            chooses the one that best predicts held-out entries, or ranks them if X holds zeros
            and ones; ``fit.l2`` tells which. Use it whenever you predict.
        init: "random", "svd", "nuclear", "sphere" or "auto"; or a model or factors, (W, H) or U,
            which are copied. A model's offset counts only where ``offset="learn"``, and its
            ceiling and loss never. The default is "auto" for the solver "auto", and else the
            papers' "random". A stack also takes a ``ModelStack``, or stacks of factors.
        seed: Fixes the start. Torch's global generator is not used.
        dtype: float32 or float64. The default is float32 unless X is a float64 tensor.
        device: The default is that of X.
        progress: Show a bar on standard error. The default is to do so on a terminal.
        tol: Stop once the relative error is at most this.
        max_iter: Stop after this many steps.
        max_time: Stop once this many seconds have passed since the call, even within a step or
            the start; the model is then never worse than zeros. A stack's matrices share them.
        stall: Stop once the last two thirds of the steps so far have lowered the best error by
            less than this share of it; with ``l2``, the error includes the penalty. 0 turns the
            rule off. It never applies before step 30, nor while the default solver anneals.
            The default share rises from 0.005 with the work done. With ``max_iter`` or
            ``max_time`` it is 1e-6, over the last nine tenths of the steps.
        process_group: Processes that each pass a block of rows as X, and the same other arguments.
            Each gets a model of its own rows, and the error of the whole.
    """
    if max_error is not None:
        tol = checks.real_number(max_error, "max_error", 0, 1, strict=True)
    limits = Limits.checked(tol, max_iter, max_time, stall)
    chooses_l2 = _is_auto(l2, max_error)
    if init is None:
        init = "auto" if solver == "auto" or chooses_l2 else "random"
    _check_size_is_given_once(rank, ratio, max_error, init)
    if exact_diagonal and not symmetric:
        raise ValueError("exact_diagonal belongs to the symmetric model; pass symmetric=True too.")
    if signed and symmetric:
        raise ValueError("There is no model that is both signed and symmetric; drop symmetric.")
    if signed and offset == 0:
        offset = "learn"
    objective = read_objective(signed, ceiling, loss, 1.0 if zero_weight is None else zero_weight)

    def job_for(X: Matrix | Target, mask: Matrix | None, weights: Matrix | None, init: Init) -> Job:
        with torch.inference_mode(False):
            target = as_target(X, mask, dtype, device, process_group, signed, weights)
        with exact_arithmetic(target.device):
            suited = objective.suited_to(target)
            if (
                chooses_l2
                and zero_weight is None
                and getattr(solver_named(solver), "takes_losses", False)
            ):
                suited = suited._replace(zero_weight=zero_weight_for(target))
        problem = Problem(
            target=target,
            symmetric=symmetric,
            exact_diagonal=exact_diagonal,
            offset=offset,
            objective=suited,
            solver=solver,
            solver_options=solver_options or {},
            l2=0.0 if isinstance(l2, str) else l2,
            seed=seed,
        )
        with exact_arithmetic(target.device):
            given = problem.given_factors(init)
            problem.check_target()
        chosen = None if max_error is not None else _chosen_rank(problem, rank, ratio, given)
        return Job(problem, chosen, given or str(init), chooses_l2)

    with sharing_cores():
        if batch_shape := batch_shape_of(X):
            if process_group is not None:
                raise ValueError(
                    "A stack runs in one process; give each process a stack of its own."
                )
            jobs = []
            for number, parts in enumerate(_each_matrix(X, mask, weights, init, batch_shape)):
                with in_matrix(number):
                    jobs.append(job_for(*parts))
            targets = [job.problem.target for job in jobs]
            with exact_arithmetic(targets[0].device):
                fits = fit_all(jobs, limits, progress)
            norms = [own.scaled_norm * own.scale * bool(own.nnz) for own in targets]
            fit: Fit = StackFit._of(fits, norms, batch_shape)
        else:
            job = job_for(X, mask, weights, init)
            targets = [job.problem.target]
            with exact_arithmetic(targets[0].device):
                fits = [fit := fit_alone(job, limits, progress)]
            fit.model.row_labels, fit.model.column_labels = targets[0].labels
    messages = (caution(*pair, limits, max_error) for pair in zip(fits, targets, strict=True))
    if message := next(filter(None, messages), None):
        where = "In a matrix of the stack: " if batch_shape else ""
        warnings.warn(where + message, RuntimeWarning, stacklevel=2)
    return fit


def _each_matrix(
    X: Any, mask: Any, weights: Any, init: Any, batch_shape: tuple[int, ...]
) -> Iterator[tuple[Matrix, Matrix | None, Matrix | None, Init]]:
    """Each matrix of a stack with its mask, its weights and its start, each perhaps one for all."""
    matrices = matrices_of(X, "X")

    def each(given: Any, name: str) -> list[Any]:
        if not (own := batch_shape_of(given)):
            return [given] * len(matrices)
        if own != batch_shape:
            raise ValueError(f"{name} is a stack of {own} matrices, but X of {batch_shape}.")
        return list(given.matrices) if isinstance(given, ModelStack) else matrices_of(given, name)

    if isinstance(init, tuple | list):
        inits: list[Any] = list(zip(*(each(factor, "init") for factor in init), strict=True))
    else:
        inits = each(init, "init")
    inits = inits or [init] * len(matrices)
    return zip(matrices, each(mask, "mask"), each(weights, "weights"), inits, strict=True)


def _check_size_is_given_once(
    rank: int | None, ratio: float | None, max_error: float | None, init: Init
) -> None:
    sizes = {"rank": rank, "ratio": ratio, "max_error": max_error}
    given = [name for name, value in sizes.items() if value is not None]
    if len(given) > 1 or (not given and isinstance(init, str)):
        raise ValueError(
            f"Give exactly one of rank, ratio and max_error; got {' and '.join(given) or 'none'}."
        )
    if max_error is not None and not isinstance(init, str):
        raise ValueError("max_error searches over ranks, so init cannot be factors; use tol=.")


def _chosen_rank(
    problem: Problem, rank: int | None, ratio: float | None, given: Factors | None
) -> int:
    if ratio is not None:
        rank = rank_for_ratio(problem, ratio)
    if given is None:
        return checks.rank_for(problem.target.whole_shape, rank)
    if rank not in (None, len(given.H)):
        raise ValueError(f"init has rank {len(given.H)}, but rank {rank} was asked for.")
    return len(given.H)


def _is_auto(l2: object, max_error: float | None) -> bool:
    if not isinstance(l2, str):
        return False
    if l2 != "auto":
        raise ValueError(f'l2 must be a number or "auto", but is {l2!r}.')
    if max_error is not None:
        raise ValueError('l2="auto" gives up error to predict well; give rank=, not max_error=.')
    return True
