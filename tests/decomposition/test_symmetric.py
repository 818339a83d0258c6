import dense
import pytest
import torch
from common import matrices

import torch_relunmd as nmd


@pytest.mark.parametrize("init", ["random", "svd", "nuclear"])
def test_a_planted_gram_matrix_is_recovered(back_end, init):
    X, U = dense.planted_symmetric(60, 4)
    model = nmd.decompose(X, 4, symmetric=True, init=init, tol=1e-8).model
    assert dense.relative_error(model.latent(), U @ U.T) < 1e-6


def test_a_learned_offset_undoes_a_threshold():
    X = matrices.thresholded_gram(200, 6, 0.1, seed=0)
    learned = nmd.decompose(X, 6, symmetric=True, offset="learn")
    assert dense.relative_error(learned.model(), X) < 1e-3
    assert nmd.decompose(X, 6, symmetric=True, max_iter=200).error > 0.2


@pytest.mark.parametrize("solver", ["auto", "aapb"])
def test_an_exact_diagonal_is_stored_and_not_fitted(solver):
    X = dense.planted_symmetric(40)[0].diagonal_scatter(torch.arange(40.0).double() % 3 * 50)
    fit = nmd.decompose(X, 3, symmetric=True, exact_diagonal=True, solver=solver)
    assert torch.equal(fit.model().diagonal(), X.diagonal())
    assert fit.error == pytest.approx(dense.relative_error(fit.model(), X))
    assert fit.error <= 1e-4


def test_a_neighbour_graph_is_fitted_off_its_diagonal():
    graph = nmd.tasks.similarity_graph(dense.gaussian(300, 3).float())
    options = {"symmetric": True, "offset": "learn", "exact_diagonal": True}
    assert nmd.decompose(graph, 20, tol=1e-2, **options).error <= 1e-2


def test_max_error_finds_the_planted_rank():
    X = dense.planted_symmetric(60, 5)[0]
    assert nmd.decompose(X, max_error=0.01, symmetric=True).model.rank == 5


def test_aapb_beats_apb():
    X = dense.planted_symmetric(100, 5)[0]
    aapb, apb = (
        nmd.decompose(X, 5, symmetric=True, solver=name, max_iter=80) for name in ("aapb", "apb")
    )
    assert aapb.error < apb.error / 2
