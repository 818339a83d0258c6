"""The default on sparse matrices with heavy rows."""

import copy
import itertools
from unittest import mock

import dense
import pytest
import torch
from common import matrices

import torch_relunmd as nmd
from torch_relunmd import native
from torch_relunmd.decomposition import problem, stopping
from torch_relunmd.decomposition.race import Race
from torch_relunmd.kernels.cpu.shortlist import Shortlist
from torch_relunmd.optim.lbfgs import rounds, rules
from torch_relunmd.optim.starts import sphere

GRAPH = torch.from_numpy(matrices.preferential_attachment(500).toarray()).float()


@pytest.mark.parametrize("kind", ["plain", "directed", "symmetric", "masked", "high rank"])
def test_a_graph_with_hubs_is_embedded_exactly(kind, monkeypatch):
    X, known, options = GRAPH.triu() if kind == "directed" else GRAPH, GRAPH >= 0, {}
    if kind == "symmetric":
        options = {"symmetric": True, "exact_diagonal": True, "offset": "learn"}
    elif kind == "masked":
        known = dense.random_mask(500, 500, 0.9)
    elif kind == "high rank":  # too high for a preconditioner of each row's own
        monkeypatch.setattr(rules, "_SPARSE_ENTRIES", 0)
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


@pytest.mark.parametrize("order", [1, -1])
def test_the_better_start_wins_the_race_from_either_lane(order):
    X, W, H = dense.planted()
    models = [nmd.ReLUNMD.from_factors(own, H) for own in (W + 0.1, W.flip(0))]
    models[1].W.requires_grad_(False)  # so that it cannot catch up
    solvers = [nmd.optim.BCD(model, X) for model in models]
    good, _ = runners = [(own, own.model._scaled(own.target)) for own in solvers]
    leader, rival = runners[::order]
    race = Race(leader, lambda lead: rival)
    *_, last = itertools.islice(race, 400)
    *_, alone = itertools.islice(good[0].points(good[1]), 150)
    assert race.settled
    assert last.true_loss <= alone.true_loss


def test_a_leader_that_is_about_to_reach_the_tolerance_is_not_interrupted():
    X = dense.sparse_noise(61, 45)
    alone, raced = (
        nmd.decompose(X, 8, init=init, max_iter=400, tol=0).history[170].error
        for init in ("random", "auto")
    )
    assert raced > alone  # far from the tolerance, the rival has its turn at this step
    fit = nmd.decompose(X, 8, tol=alone)
    assert fit.stop_reason == "tol"
    assert 160 < fit.n_iter <= 170


@pytest.mark.parametrize(("noise", "starts"), [(0.1, 1), (3, 2)])
def test_a_dear_rival_runs_only_where_much_error_is_left(noise, starts, monkeypatch):
    monkeypatch.setattr(problem, "_CHEAP_RIVAL_WORK", 0)
    _, W, H = dense.planted()
    X, prepare = (
        (W @ H + noise * dense.gaussian(len(W), H.shape[1])).relu(),
        problem.Problem.prepare,
    )
    with mock.patch.object(problem.Problem, "prepare", autospec=True, side_effect=prepare) as spy:
        nmd.decompose(X, len(H), max_iter=500, stall=0)
    assert spy.call_count == starts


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
    for module in rounds, sphere:
        monkeypatch.setattr(module, "LARGE", 0)
    monkeypatch.setattr(rounds, "_ITERATION_COST", 3)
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


def test_rounds_that_miss_entries_end_and_never_hide_them(large, monkeypatch):
    monkeypatch.setattr(rounds, "_GROWTH", ())  # as if each had missed much
    monkeypatch.setattr(rounds, "_ITERATION_COST", 4)  # and a search were not at its dearest
    order = torch.randperm(2000 * 2000, generator=torch.Generator().manual_seed(0))
    X = large.flatten()[order].view(2000, 2000)  # no geometry is left
    model = nmd.decompose(X, 16, max_iter=0).model
    stepper = nmd.optim.ScaledLBFGS(model, X)
    for _ in range(4):
        stepper.step()
        assert stepper.error == pytest.approx(dense.relative_error(model(), X), rel=1e-4)
    assert "round" not in stepper.memory


def test_where_a_search_is_dearest_rounds_end_only_once_they_stop_gaining():
    longest, length = rounds._MOST_ITERATIONS, 32
    for _ in range(5):
        length = rounds.next_round(length, longest, before=9, seen=1, true=8)
        assert length == rounds.FIRST_ROUND
    length = rounds.next_round(length, longest, before=8, seen=1, true=9)
    assert length >= 2
    assert rounds.next_round(length, longest, before=9, seen=1, true=9) < 2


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
