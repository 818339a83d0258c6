from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import dense
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import normalize
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd import native
from torch_relunmd.kernels import Factors, residual_pass
from torch_relunmd.kernels.cpu import clusters, skipping
from torch_relunmd.kernels.cpu.shortlist import BYTE_LEVELS, Shortlist

pytestmark = pytest.mark.skipif(not native.library(), reason="needs the compiled kernel")
BYTES = [False, True] if native.library() and native.library().byte_depth else [False]


@pytest.fixture(params=BYTES, ids=lambda in_bytes: "bytes" if in_bytes else "floats")
def in_bytes(request, monkeypatch):
    if not request.param:
        monkeypatch.setattr(native.library(), "byte_depth", 0)
    return request.param


@pytest.fixture
def screenings():
    with mock.patch.object(Shortlist, "of_positive", wraps=Shortlist.of_positive) as spy:
        yield spy


@pytest.fixture(scope="module")
def graph():
    """Large enough for a shortlist to pay."""
    points = dense.gaussian(3000, 2)
    nearest = torch.cdist(points, points).topk(6, largest=False).indices
    return torch.zeros(3000, 3000).scatter_(1, nearest, 1.0).to_sparse()


@given(
    sizes=st.tuples(st.integers(1, 200), st.integers(1, 400), st.integers(1, 40)),
    offset=st.sampled_from([0, -3000, -9000, 1, 4000]),
    capacity=st.sampled_from([0, 300, 10**5]),
)
def test_a_screening_lists_exactly_the_positive_entries(in_bytes, sizes, offset, capacity):
    m, n, rank = sizes
    levels = BYTE_LEVELS.get(native.library().byte_depth, 127)
    W, Ht = ((levels * normalize(dense.gaussian(k, rank, seed=k))).round().float() for k in (m, n))
    dtype = torch.int8 if in_bytes else torch.float32
    theta = Factors(W.to(dtype), Ht.to(dtype).T, offset)
    found = Shortlist.of_positive(theta, capacity, False, native.library())
    positive = W @ Ht.T + offset > 0
    for row in (~found.whole_rows).nonzero()[:, 0]:
        listed = found.columns[found.starts[row] : found.stops[row]]
        assert listed.tolist() == positive[row].nonzero()[:, 0].tolist()
    if capacity >= m * n:
        assert (positive[found.whole_rows].sum(1) > n // 4).all()


@given(
    seed=st.integers(0, 1000),
    speed=st.sampled_from([1e-4, 3e-3, 3e-2]),
    offset=st.sampled_from([0.0, -4.0]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_no_bit_depends_on_earlier_passes(in_bytes, always_skip, seed, speed, offset, dtype):
    X = dense.random_mask(150, 700, 0.01, seed=seed).to(dtype)
    target = nmd.Target(X)
    rows = dense.gaussian(850, 7, seed=seed).to(dtype)
    rows[:150, 0], rows[150:, 0] = 2, -2
    # Some rows move much faster than the rest.
    drift = speed * dense.gaussian(850, 7, seed=seed + 1) * dense.gaussian(850, 1).exp()
    for step in range(8):
        W, Ht = (rows + step * drift.to(dtype)).split([150, 700])
        theta = Factors(W, Ht.T, offset * (1 - step * speed))
        reused, fresh = (
            residual_pass(own)(theta, right=Ht, left=W.T, total=True, leak=0.1)
            for own in (target, nmd.Target(X))
        )
        assert_close(reused, fresh, rtol=0, atol=0)
    truth = dense.true_loss(W @ Ht.T + theta.offset, X, None)
    assert reused.true_loss == pytest.approx(truth.item(), rel=1e-4)


def test_a_fit_reuses_its_lists_and_reports_its_true_error(in_bytes, graph, screenings):
    fit = nmd.decompose(graph, 24, max_iter=100)
    assert 1 < screenings.call_count < 50
    assert fit.error == pytest.approx(
        dense.relative_error(fit.model().detach(), graph.to_dense()), rel=1e-3
    )


def test_it_follows_the_fit_that_skips_nothing(graph, screenings, monkeypatch):
    skipped = nmd.decompose(graph, 24, max_iter=10)
    count = screenings.call_count
    monkeypatch.setattr(skipping, "_LEAST_ENTRIES", 10**9)
    assert nmd.decompose(graph, 24, max_iter=10).error == pytest.approx(skipped.error, rel=1e-3)
    assert screenings.call_count == count > 0


def test_a_fit_resumes_exactly_without_its_list(graph, tmp_path, screenings):
    ends = []
    for steps in 40, 0:
        model = nmd.decompose(graph, 24, max_iter=0).model
        solver = nmd.optim.ScaledLBFGS(model, graph)
        solver.load_checkpoint(tmp_path)
        for _ in range(steps):
            solver.step()
        solver.save_checkpoint(tmp_path)
        for _ in range(8):
            solver.step()
        ends.append(model.state_dict())
    assert screenings.called
    assert_close(*ends, rtol=0, atol=0)


def test_fits_in_two_threads_can_share_a_target(graph):
    target = nmd.Target(graph)

    def fit(rank):
        return nmd.decompose(target, rank, max_iter=15).error

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(fit, [20, 24])) == [fit(20), fit(24)]


def test_a_nan_in_the_factors_is_not_skipped(in_bytes, always_skip):
    sweep = residual_pass(nmd.Target(torch.eye(200)))
    W, H = -torch.ones(200, 2), torch.ones(2, 200)
    assert sweep(Factors(W, H)).true_loss == 200
    H[1, 31] = torch.nan
    assert sweep(Factors(W, H), right=torch.ones(200, 1)).right.isnan().all()


def test_few_known_entries_cost_only_themselves():
    # A sweep of all 10¹² entries would not end within the suite's time.
    size = 10**6
    indices = torch.arange(size).expand(2, -1)
    X, known = (
        torch.sparse_coo_tensor(indices, values, check_invariants=True)
        for values in (torch.arange(size) % 2.0, torch.ones(size, dtype=torch.bool))
    )
    model = nmd.ReLUNMD.from_factors(torch.ones(size, 1), torch.ones(1, size))
    assert model.error(X, mask=known) == pytest.approx(1)


@given(seed=st.integers(0, 1000), rank=st.integers(3, 40), spread=st.sampled_from([0.02, 1.0]))
def test_a_pass_around_a_point_is_exact_there(in_bytes, seed, rank, spread):
    # With a small spread, whether two points are near is decided far below the step of a byte.
    scales = torch.tensor([1, 1, 1] + [spread] * (rank - 3))
    W, Ht = (normalize(dense.gaussian(400, rank, seed=seed + k) * scales) for k in (0, 1))
    offset = -float((W @ Ht.T).quantile(0.999))
    X = dense.random_mask(400, 400, 0.02, seed).double()
    theta = Factors(W, Ht.T, offset)
    found = residual_pass(nmd.Target(X)).around(theta)(theta, right=Ht)
    full = W @ Ht.T + offset
    assert found.true_loss == pytest.approx(dense.true_loss(full, X).item(), rel=1e-12)
    torch.testing.assert_close(found.right, (full - dense.project(full, X)) @ Ht)


def on_a_circle(count, rank, seed, sign):
    """Points near a circle, in no order, with a constant that leaves only near ones positive."""
    turn = 100 * dense.gaussian(count, 1, seed=seed)
    noise = 0.01 * dense.gaussian(count, rank, seed=seed + 1)
    return torch.cat([turn.cos(), turn.sin(), noise, torch.full_like(turn, sign)], dim=1)


@given(
    sizes=st.tuples(st.integers(1, 700), st.integers(1, 900), st.integers(0, 30)),
    seed=st.integers(0, 1000),
    geometric=st.booleans(),
    upper=st.booleans(),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_clusters_hide_no_positive_entry(monkeypatch, sizes, seed, geometric, upper, dtype):
    monkeypatch.setattr(clusters, "_MOST_LEFT", 2)
    m, n, rank = sizes
    W, Ht = on_a_circle(m, rank, seed, 0.99), on_a_circle(n, rank, seed + 2, -0.99)
    if not geometric:
        W, Ht = (dense.gaussian(*own.shape, seed=seed + len(own)) for own in (W, Ht))
    W, Ht, offset = normalize(W).to(dtype), normalize(Ht).to(dtype), 0.01 if geometric else -0.8
    found = clusters.clustered(Factors(W, Ht.T, offset), upper)
    ordered = Factors(W[found.row_order], Ht[found.column_order].T, offset)
    listed = Shortlist.of_positive(ordered, m * n, upper, native.library(), None, found)
    full = W.double() @ Ht.double().T + offset
    for row in (~listed.whole_rows).nonzero()[:, 0]:
        own = listed.columns[listed.starts[row] : listed.stops[row]].tolist()
        sure, possible = (
            {j for j in (full[row] > level).nonzero()[:, 0].tolist() if j > row or not upper}
            for level in (1e-5, -1e-5)
        )
        assert own == sorted(set(own))
        assert sure <= set(own) <= possible
    assert ((full[listed.whole_rows] > -1e-5).sum(1) > n // 4).all()


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("count", [1, 2])
def test_a_pass_in_the_clusters_order_is_exact(in_bytes, masked, count, threads, screenings):
    threads(count)
    W, Ht = on_a_circle(1501, 9, 0, 0.9999), on_a_circle(2003, 9, 2, -0.9999)
    X, theta = dense.random_mask(1501, 2003, 0.02).double(), Factors(W, Ht.T)
    known = dense.random_mask(1501, 2003, 0.9, seed=5) if masked else torch.ones_like(X).bool()
    found = residual_pass(nmd.Target(X, mask=known)).around(theta)(theta, right=Ht, left=W.T)
    assert screenings.call_args.args[-1].share < 0.4
    full = W @ Ht.T
    E = (full - dense.project(full, X)) * known
    assert found.true_loss == pytest.approx(dense.true_loss(full, X, known).item(), rel=1e-12)
    assert_close((found.right, found.left), (E @ Ht, W.T @ E))


def test_clusters_are_not_used_where_they_would_rule_out_little():
    W, Ht = (normalize(dense.gaussian(2000, 30, seed=seed)) for seed in (0, 1))
    assert clusters.clustered(Factors(W, Ht.T, -0.6), False) is None


def test_clusters_keep_a_column_of_nan(monkeypatch, screenings):
    monkeypatch.setattr(clusters, "_MOST_LEFT", 2)
    W, Ht = on_a_circle(300, 2, 0, 0.9999), on_a_circle(900, 2, 2, -0.9999)
    Ht[77] = torch.nan
    theta = Factors(W, Ht.T)
    sweep = residual_pass(nmd.Target(dense.random_mask(300, 900, 0.05).double())).around(theta)
    assert screenings.call_args.args[-1] is not None  # the clusters
    assert sweep(theta, right=torch.ones_like(Ht)).right.isnan().all()
