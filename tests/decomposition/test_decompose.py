import dense
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from common import matrices
from hypothesis import given
from hypothesis import strategies as st

import torch_relunmd as nmd
from torch_relunmd.optim.registry import SOLVERS

GENERAL_SOLVERS = [name for name in SOLVERS if name not in ("lbfgs", "aapb", "apb")]
STARTS = ["random", "svd", "nuclear", "sphere"]


@pytest.mark.parametrize("init", STARTS)
def test_a_planted_solution_is_found_from_every_start(back_end, init):
    X = dense.planted(80, 60, 4)[0].float()
    fit = nmd.decompose(X, 4, init=init)
    assert fit.stop_reason == "tol"
    assert dense.relative_error(fit.model(), X) <= 1.01e-4


def test_the_random_start_is_the_papers():
    X = dense.sparse_noise() * 70
    model = nmd.decompose(X, 3, init="random", max_iter=0).model
    assert [model.W.norm().item(), model.H.norm().item()] == pytest.approx(
        [X.norm().item() ** 0.5] * 2
    )


def test_the_svd_start_is_the_truncated_svd_and_the_nuclear_one_is_better():
    X = dense.planted(60, 50, 3)[0]
    svd, nuclear = (nmd.decompose(X, 3, init=init, max_iter=0) for init in ("svd", "nuclear"))
    assert dense.relative_error(svd.model.latent(), dense.truncated_svd(X, 3)) < 1e-3
    assert nuclear.error < svd.error


def test_given_factors_are_copied_and_never_made_worse():
    X = dense.sparse_noise()
    first = nmd.decompose(X, 3, max_iter=40)
    W = first.model.W.clone()
    for init in first.model, (first.model.W, first.model.H.detach().numpy()):
        second = nmd.decompose(X, init=init, max_iter=20)
        assert second.history[0].error == pytest.approx(first.error)
        assert second.error < first.error
    assert torch.equal(first.model.W, W)


def test_completion_recovers_the_hidden_entries():
    X, hidden = matrices.completion(300, 8, seed=0)
    fit = nmd.decompose(X, 8, tol=1e-9)
    assert fit.error <= 1e-9
    assert dense.relative_error(fit.model.latent(), hidden) < 1e-7


def test_the_identity_is_fitted_at_rank_three():
    assert nmd.decompose(torch.eye(300, dtype=torch.float64), 3, tol=1e-2).error <= 1e-2


def test_a_learned_offset_is_recovered():
    X = dense.planted(80, 60, 3, offset=-1.5)[0] * 1000
    model = nmd.decompose(X, 3, offset="learn", tol=1e-7).model
    assert model.offset.item() == pytest.approx(-1500, rel=1e-3)


def test_masked_entries_are_predicted():
    X, known = dense.planted(80, 60, 3)[0], dense.random_mask(80, 60, 0.45)
    model = nmd.decompose(X.where(known, -1), 3, mask=known, tol=1e-6).model
    assert dense.relative_error(model(), X, ~known) < 1e-2


def test_ratio_rounds_the_rank_down():
    X = torch.ones(20, 30)
    ranks = [nmd.decompose(X, ratio=ratio, max_iter=0).model.rank for ratio in (0.49, 0.5)]
    assert ranks == [5, 6]
    assert nmd.decompose(X[:, :20], ratio=0.5, symmetric=True, max_iter=0).model.rank == 10


@pytest.mark.parametrize("rank", [1, 5])
def test_max_error_finds_the_planted_rank(rank):
    fit = nmd.decompose(dense.planted(70, 60, rank)[0], max_error=0.02)
    assert (fit.model.rank, fit.stop_reason) == (rank, "tol")
    assert fit.error <= 0.02


def test_max_error_says_when_it_is_out_of_reach():
    with pytest.warns(RuntimeWarning, match="No rank reached"):
        fit = nmd.decompose(dense.sparse_noise(8, 8).float(), max_error=1e-12)
    assert fit.stop_reason == "precision"


def test_a_seed_gives_one_result_and_spares_the_global_generators():
    X, before = dense.sparse_noise(), (torch.get_rng_state(), np.random.get_state()[1].copy())
    first, again, other = (nmd.decompose(X, 3, seed=seed, max_iter=50) for seed in (4, 4, 5))
    assert torch.equal(first.model.W, again.model.W)
    assert not torch.equal(first.model.W, other.model.W)
    assert torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])


@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_the_callers_mode_changes_nothing(back_end, mode):
    X = dense.sparse_noise().float()
    with mode():
        inside = nmd.decompose(X * 1, 3, max_iter=30).model
    assert torch.equal(inside.W, nmd.decompose(X, 3, max_iter=30).model.W)
    inside().sum().backward()
    assert inside.W.grad.any()


@pytest.mark.parametrize("solver", GENERAL_SOLVERS)
def test_every_scale_gives_the_same_relative_error(solver):
    X = dense.planted()[0] + dense.sparse_noise(40, 30, threshold=2)
    fits = [
        nmd.decompose((X * scale).float(), 3, solver=solver, max_iter=150, stall=0)
        for scale in (1e-30, 1.0, 1e30)
    ]
    for fit, scale in zip(fits, (1e-30, 1.0, 1e30), strict=True):
        assert fit.error == pytest.approx(fits[1].error, rel=1e-2)
        assert dense.relative_error(fit.model(), X * scale) == pytest.approx(fit.error, rel=1e-3)


@pytest.mark.parametrize("init", STARTS)
@pytest.mark.parametrize("solver", GENERAL_SOLVERS)
def test_an_all_zero_matrix_is_fitted_exactly(solver, init):
    fit = nmd.decompose(sp.csr_array((6, 7)), 2, solver=solver, init=init)
    assert fit.error == 0
    assert not fit.model().any()


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    "options",
    [{"init": init} for init in STARTS] + [{"solver": name} for name in GENERAL_SOLVERS],
    ids=str,
)
def test_a_thin_matrix_needs_memory_in_proportion_to_itself(options, transposed):
    X = dense.sparse_noise(3, 200_000).float()
    with dense.LargestTensor() as largest:
        fit = nmd.decompose(X.T if transposed else X, 2, max_iter=2, **options)
    assert fit.n_iter == 2
    assert largest.entries <= 8 * X.numel()


@pytest.mark.parametrize("solver", [name for name in SOLVERS if name != "cd"])
def test_sparse_input_is_never_made_dense(back_end, solver):
    X = sp.random_array((4200, 4200), density=1e-3, random_state=0)
    with dense.LargestTensor() as largest:
        fit = nmd.decompose(X + X.T, 2, solver=solver, symmetric="apb" in solver, max_iter=1)
    assert fit.n_iter == 1
    assert largest.entries <= 4200 * 4200 / 4


@given(
    shape=st.tuples(st.integers(1, 14), st.integers(1, 14)),
    rank=st.integers(1, 14),
    threshold=st.sampled_from([-3, 0, 1.5]),
    solver=st.sampled_from(GENERAL_SOLVERS),
    init=st.sampled_from(STARTS[:3]),
    offset=st.sampled_from([0.0, -0.5, 2.0]),
    known=st.sampled_from([0.3, 1.0]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_the_reported_error_is_the_models(
    shape, rank, threshold, solver, init, offset, known, dtype
):
    X, known = dense.sparse_noise(*shape, threshold=threshold), dense.random_mask(*shape, known)
    X[0, 0], known[0, 0] = 1, True
    options = {"solver": solver, "init": init, "offset": offset, "mask": known, "dtype": dtype}
    fit = nmd.decompose(X, min(rank, *shape), max_iter=25, **options)
    assert fit.error == pytest.approx(dense.relative_error(fit.model(), X, known), abs=1e-4)
    assert fit.error == min(record.error for record in fit.history)


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({}, ValueError, "exactly one"),
        ({"rank": 2, "ratio": 0.5}, ValueError, "rank and ratio"),
        ({"rank": 0}, ValueError, "from 1 to 4"),
        ({"rank": 5}, ValueError, "from 1 to 4"),
        ({"rank": 2.5}, TypeError, "integer"),
        ({"ratio": 0.1}, ValueError, r"at least 0\.45"),
        ({"ratio": 9}, ValueError, r"below 2\.25"),
        ({"ratio": float("nan")}, ValueError, "finite"),
        ({"max_error": 0}, ValueError, "above 0"),
        ({"rank": 2, "solver": "adam"}, ValueError, "Unknown solver 'adam'.*ebcd"),
        ({"rank": 2, "solver": "aapb"}, TypeError, "symmetric=True"),
        ({"rank": 2, "init": "zeros"}, ValueError, "Unknown init"),
        ({"rank": 2, "init": (torch.ones(4, 1), torch.ones(1, 5))}, ValueError, "has rank 1"),
        ({"init": (torch.ones(3, 1), torch.ones(1, 5))}, ValueError, "shape"),
        ({"rank": 2, "l2": -1}, ValueError, "l2"),
        ({"rank": 2, "tol": -1}, ValueError, "tol"),
        ({"rank": 2, "max_iter": -1}, ValueError, "max_iter"),
        ({"rank": 2, "exact_diagonal": True}, ValueError, "symmetric=True"),
    ],
)
def test_bad_arguments(options, error, cause):
    with pytest.raises(error, match=cause):
        nmd.decompose(torch.ones(4, 5), **options)


@pytest.mark.parametrize(
    ("name", "rank", "published"),
    [("satellite", 12, 0.136), ("trec11", 13, 0.263), ("mycielskian10", 14, 0.0005)],
)
def test_the_best_published_error_is_beaten(public_matrix, name, rank, published):
    fit = nmd.decompose(public_matrix(name), ratio=0.5, max_iter=2000)
    assert fit.model.rank == rank
    assert fit.error < published
