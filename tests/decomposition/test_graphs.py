"""The default on sparse matrices with heavy rows."""

import copy
from unittest import mock

import dense
import pytest
import torch
from common import matrices

import torch_relunmd as nmd
from torch_relunmd import native
from torch_relunmd.decomposition import stopping
from torch_relunmd.kernels import sampled
from torch_relunmd.kernels.cpu.shortlist import Shortlist
from torch_relunmd.optim.lbfgs import policy, rounds

GRAPH = torch.from_numpy(matrices.preferential_attachment(500).toarray()).float()


@pytest.mark.parametrize("kind", ["plain", "directed", "symmetric", "masked", "high rank"])
def test_a_graph_with_hubs_is_embedded_exactly(kind, monkeypatch):
    X, known, options = GRAPH.triu() if kind == "directed" else GRAPH, GRAPH >= 0, {}
    if kind == "symmetric":
        options = {"symmetric": True, "exact_diagonal": True, "offset": "learn"}
    elif kind == "masked":
        known = dense.random_mask(500, 500, 0.9)
    elif kind == "high rank":  # too high for a preconditioner of each row's own
        monkeypatch.setattr(policy, "_SPARSE_BY_ROW_NUMBERS", 0)
    fit = nmd.decompose(X, 16, ceiling=1, mask=known, tol=0.01, max_iter=400, **options)
    assert fit.stop_reason == "tol"
    assert torch.equal(fit.model().round()[known], X[known])


def test_the_default_ends_no_higher_than_either_start_on_chances_of_the_next_node():
    X = GRAPH / GRAPH.sum(1, keepdim=True)
    errors = [nmd.decompose(X, 6, init=init, max_iter=200).error for init in ("random", "sphere")]
    fit = nmd.decompose(X, 6, max_iter=200)
    assert fit.error == pytest.approx(dense.relative_error(fit.model(), X), rel=1e-4)
    assert fit.error < 1.1 * min(errors)
    assert torch.equal(fit.model.W, nmd.decompose(X, 6, max_iter=200).model.W)


@pytest.mark.parametrize("X", [GRAPH, dense.sparse_noise(61, 45)], ids=["graph", "noise"])
def test_stepping_by_hand_and_every_budget_take_the_same_steps(X):
    long = nmd.decompose(X, 5, max_iter=450, tol=0)
    errors = [record.error for record in long.history]
    for steps in 150, 250:
        short = nmd.decompose(X, 5, max_iter=steps, tol=0)
        assert [record.error for record in short.history] == errors[: steps + 1]
    solver = nmd.optim.ScaledLBFGS(nmd.decompose(X, 5, max_iter=0).model, X)
    for _ in range(450):
        solver.step()
    assert torch.equal(solver.model.W, long.model.W)


@pytest.mark.parametrize("transposed", [False, True])
def test_one_heavy_column_is_fitted_as_well_as_by_the_svd_at_once_and_then_better(transposed):
    X = dense.sparse_noise(301, 211, threshold=2.1)
    X[:, 105] = 1e3 * dense.gaussian(301).abs()
    X = (X.T if transposed else X).float()
    by_svd = dense.relative_error(dense.truncated_svd(X.double(), 3).relu(), X)
    fit = nmd.decompose(X, 3, max_iter=60)
    assert fit.history[1].error < 3 * by_svd
    assert fit.error < by_svd


@pytest.mark.parametrize("seed", range(3))
def test_a_half_polished_warm_start_is_beaten_before_the_fit_may_stall(seed):
    X = dense.sparse_noise(60, 50, seed=seed)
    first = nmd.decompose(X, 5, max_iter=110)
    again = nmd.decompose(X, 5, init=first.model, stall=0.5)
    assert again.stop_reason == "stalled"
    assert again.error < first.error


def test_an_error_that_falls_slowly_without_end_does_not_run_to_the_cap(monkeypatch):
    monkeypatch.setattr(stopping, "_LENGTHY", 100)
    assert nmd.decompose(GRAPH, 5).n_iter < 250
    assert nmd.decompose(GRAPH, 5, max_iter=250).n_iter == 250


@pytest.fixture
def large(monkeypatch):
    """Treats a small neighbour graph as one of 100,000 nodes."""
    if not native.library():
        pytest.skip("needs the compiled kernel")
    monkeypatch.setattr(policy, "LARGE", 0)
    monkeypatch.setattr(policy, "_ITERATION_COST", 3)
    X = torch.from_numpy(matrices.neighbour_graph(2000, 8).toarray())
    return X.maximum(X.T)


@pytest.mark.parametrize(
    "options", [{}, {"symmetric": True, "offset": "learn", "exact_diagonal": True}]
)
def test_rounds_search_seldom_and_report_the_true_error(large, options):
    with mock.patch.object(Shortlist, "of_positive", wraps=Shortlist.of_positive) as search:
        fit = nmd.decompose(large, 24, tol=0.05, max_iter=12, **options)
    assert fit.stop_reason == "tol"
    assert search.call_count <= fit.n_iter + 2
    assert fit.error == pytest.approx(dense.relative_error(fit.model(), large), abs=1e-5)


def test_lists_that_keep_missing_give_way_to_samples_and_never_hide_an_entry(large, monkeypatch):
    monkeypatch.setattr(policy, "is_miss", lambda *_: True)
    monkeypatch.setattr(sampled, "_LEAST_ENTRIES", 0)
    model = nmd.decompose(large, 16, max_iter=0).model
    stepper, kinds = nmd.optim.ScaledLBFGS(model, large), []
    for _ in range(4):
        stepper.step()
        kinds.append({"round", "sampling"} & stepper.memory.keys())
        assert stepper.error == pytest.approx(dense.relative_error(model(), large), rel=1e-4)
    assert kinds == [{"round"}, {"sampling"}, set(), set()]


def test_only_the_few_rows_that_a_round_threw_far_are_held_back():
    start = torch.nn.functional.normalize(dense.gaussian(1000, 8))
    start[0] = 0
    free = start.clone()
    free[1:] *= 1.1
    free[1:4] = -start[1:4]
    end = free.clone()
    rounds.hold_back(start, end)
    assert torch.equal(end[0], free[0])
    assert torch.equal(end[4:], free[4:])
    torch.testing.assert_close(end[1:4], 0.8 * start[1:4])
    end = -start  # where all move far, that is no stray
    rounds.hold_back(start, end)
    torch.testing.assert_close(end, -start)


def test_rounds_resume_exactly(large):
    model = nmd.decompose(large, 16, max_iter=0).model
    first = nmd.optim.ScaledLBFGS(model, large)
    first.step()
    second = nmd.optim.ScaledLBFGS(copy.deepcopy(model), large)
    second.load_state_dict(first.state_dict())
    assert first.memory["round"] > 1
    assert first.step() == second.step()
    assert torch.equal(model.W, second.model.W)
