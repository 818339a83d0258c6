import dense
import matplotlib.pyplot as plt
import pytest
import scipy.sparse as sp
import torch
from common import matrices
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd import tasks
from torch_relunmd.target import points as point_blocks
from torch_relunmd.tasks import geometry

POINTS = matrices.point_layout("uniform", 80, 0)
D = (POINTS[:, None] - POINTS).square().sum(2)


def test_the_hidden_entries_of_a_low_rank_matrix_are_completed():
    X, hidden = matrices.completion(80, 3, 0)
    assert dense.relative_error(tasks.complete_low_rank(X.to_sparse(), 3).matrix, hidden) < 1e-7
    X[5] = 0
    with pytest.warns(RuntimeWarning, match="1 rows and 0 columns"):
        tasks.complete_low_rank(X, 3, max_iter=3)


@pytest.mark.parametrize(("largest", "scale"), [(False, 1), (True, 1), (False, 1e-20)])
def test_distances_are_completed_from_either_end(largest, scale):
    t = float(D.quantile(0.3))
    seen = t < D if largest else t > D
    found = tasks.complete_distances(D.where(seen, torch.nan) * scale, seen, 3, threshold=t * scale)
    assert found.connected
    assert dense.relative_error(found.distances, D * scale) < 1e-9
    assert_close(torch.cdist(found.points, found.points).square() / scale, D, atol=1e-6, rtol=0)


def test_one_triangle_of_noisy_distances_will_do():
    noisy = D * (1 + 0.01 * dense.gaussian(80, 80))
    found = tasks.complete_distances(noisy.numpy(), (noisy < 50).triu().numpy(), 3)
    assert dense.relative_error(found.distances, D) < 0.01


def test_a_point_with_too_few_distances_is_named():
    nearest = D[0].sort().values
    seen = D < 50
    seen[0] = seen[:, 0] = D[0] <= nearest[2]
    with pytest.warns(RuntimeWarning, match="1 points have at most 3"):
        tasks.complete_distances(D, seen, 3)


def test_two_rigid_parts_on_a_hinge_are_named():
    seen = torch.zeros(20, 20, dtype=torch.bool)
    seen[:11, :11] = seen[9:, 9:] = True
    with pytest.warns(RuntimeWarning, match="can bend"):
        tasks.complete_distances(D[:20, :20], seen, 3)


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_spiral_that_is_seen_too_little_is_not_returned_in_silence(noise):
    points = matrices.point_layout("spiral", 120, 1)
    squares = torch.cdist(points, points).square()
    noisy = squares * (1 + noise * dense.gaussian(120, 120))
    with pytest.warns(RuntimeWarning, match="more pairs must be seen"):
        found = tasks.complete_distances(noisy, squares < squares.quantile(0.13), 3)
    assert dense.relative_error(found.distances, squares) > 0.1


def test_the_uncertainty_of_distances_is_near_their_true_error():
    noise = dense.gaussian(80, 80)
    noisy = D + 0.1 * (noise + noise.T)
    seen = geometry.Sightings(noisy, (noisy < 40).fill_diagonal_(False), 40.0, largest=False)
    points, _ = geometry.refined(seen, POINTS)
    error = dense.relative_error(torch.cdist(points, points).square(), D)
    assert 0.5 < geometry.uncertainty(seen, points) / error < 2


def test_unconnected_points_are_named():
    far = torch.cat([POINTS[:20], POINTS[20:40] + 100])
    squares = torch.cdist(far, far).square()
    with pytest.warns(RuntimeWarning, match="2 unconnected groups"):
        found = tasks.complete_distances(squares, squares < 400, 3, threshold=400)
    assert found.components.tolist() == [0] * 20 + [1] * 20


@pytest.mark.parametrize(
    ("given", "options", "cause"),
    [
        ((D[:5], D[:5] < 9), {}, r"\(n, n\)"),
        ((D, D < 0), {}, "no pair"),
        ((-D, D < 49), {}, "negative distance"),
        ((D, D < 49), {"threshold": 20}, "squared distance"),
        ((D, D < 49), {"threshold": 49, "largest": True}, "wrong side"),
    ],
)
def test_bad_distances(given, options, cause):
    with pytest.raises(ValueError, match=cause):
        tasks.complete_distances(*given, 3, **options)


@pytest.mark.parametrize("sparse", [False, True])
def test_an_embedding_keeps_the_angles_of_similar_points_and_their_lengths(monkeypatch, sparse):
    monkeypatch.setattr(point_blocks, "_BLOCK_ENTRIES", 2000)
    flat = dense.gaussian(150, 4)
    flat[7] = 0
    points = torch.cat([flat, torch.zeros(150, 100 if sparse else 3)], 1)
    with dense.LargestTensor() as seen:
        found = tasks.embed(points.to_sparse() if sparse else points, 4, threshold=0.8, tol=1e-5)
    assert_close(found.points @ found.points.T, flat @ flat.T, atol=0.02, rtol=0)
    assert seen.entries < 150 * 150


@pytest.mark.parametrize("sparse", [False, True])
def test_the_similarity_graph_equals_its_formula(monkeypatch, sparse):
    monkeypatch.setattr(point_blocks, "_BLOCK_ENTRIES", 1000)
    squares = D.clone().fill_diagonal_(torch.inf)
    ordered = squares.sort().values
    sigma = ordered[:, 6].sqrt()
    A = (-squares / sigma.outer(sigma)).exp() * (squares <= ordered[:, 6:7])  # ⌊log₂80⌋ + 1 = 7
    A = A.maximum(A.T)
    wanted = A / A.sum(1).outer(A.sum(1)).sqrt()
    points = sp.hstack([POINTS.numpy(), sp.csr_array((80, 200))]) if sparse else POINTS
    assert_close(tasks.similarity_graph(points).to_dense().double(), wanted, atol=1e-5, rtol=0)


def test_copies_of_one_point_give_a_finite_graph():
    graph = tasks.similarity_graph(torch.ones(12, 2)).to_dense()
    edges = (graph != 0).float()  # each has weight 1 before it is scaled
    assert edges.sum(1).min() >= 4
    assert_close(graph, edges / edges.sum(1).outer(edges.sum(1)).sqrt())


def test_clusters_are_found():
    truth = torch.arange(120) % 5
    points = dense.gaussian(120, 3) + 8 * dense.gaussian(5, 3, seed=3)[truth]
    labels = tasks.cluster(tasks.similarity_graph(points), 5).labels
    assert torch.equal(labels[:, None] == labels, truth[:, None] == truth)


@pytest.mark.parametrize("half", [False, True])
def test_compression_is_compared_at_equal_bytes(half):
    X = torch.from_numpy(matrices.phantom(64)).float()
    result = tasks.compress(X, half=half, max_iter=100)
    assert result.best == "NMD"
    for name, method in result.methods.items():
        assert 0.85 * result.methods["NMD"].nbytes < method.nbytes <= result.methods["NMD"].nbytes
        assert method.error == pytest.approx(
            dense.relative_error(result.reconstruction(name), X), abs=2e-3
        )


def test_it_says_when_a_simpler_method_is_better():
    spikes = dense.sparse_noise(80, 80).float() ** 8
    assert "top-k serves this matrix better" in str(tasks.compress(spikes, 2, max_iter=50))


def test_plots_show_the_data():
    X = dense.planted(2100, 30)[0]
    fits = {name: nmd.decompose(X, 3, solver=name, max_iter=4) for name in ("auto", "bcd")}
    lines = nmd.plot.history(fits).axes[0].lines
    assert list(lines[1].get_ydata()) == [record.error for record in fits["bcd"].history]
    panels = nmd.plot.reconstruction(X.to_sparse(), fits["bcd"].model).axes
    shown = torch.from_numpy(panels[2].images[0].get_array().data)
    assert_close(shown, (fits["bcd"].model() - X)[::3].detach())
    plt.close("all")
