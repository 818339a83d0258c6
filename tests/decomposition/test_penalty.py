"""l2="auto", and the warnings that lead to it."""

import itertools
import pickle
import warnings

import dense
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from predicting import planted_links, planted_means
from sklearn.metrics import roc_auc_score

import torch_relunmd as nmd
from torch_relunmd.decomposition import held_out, stopping

MEANS = torch.tensor(planted_means(120, 80, 4, 0)).float()
COUNTS = torch.poisson(MEANS, torch.Generator().manual_seed(0))
KNOWN = dense.random_mask(120, 80, 0.7)


def unseen_error(fit, truth=COUNTS):
    return dense.relative_error(fit.model().detach(), truth, ~KNOWN)


@pytest.mark.parametrize(
    ("rank", "options", "grid"),
    [
        (4, {}, (1, 2, 4, 8)),
        (12, {}, (2, 4, 8, 16)),
        (4, {"loss": "kl"}, (0.1, 0.3, 1, 3)),
        (4, {"weights": torch.full((120, 80), 50.0), "zero_weight": 50}, (50, 100, 200, 400)),
        (4, {"solver": "bcd", "max_iter": 50}, (1, 2, 4, 8)),
    ],
)
def test_missing_counts_are_predicted_nearly_as_by_the_best_penalty(rank, options, grid):
    X, options = COUNTS.where(KNOWN, torch.nan), {"mask": KNOWN, **options}
    fit = nmd.decompose(X, rank, l2="auto", **options)
    with warnings.catch_warnings(action="ignore"):
        fixed = [nmd.decompose(X, rank, l2=l2, **{"max_iter": 60} | options) for l2 in grid]
    assert unseen_error(fit) < 1.1 * min(map(unseen_error, fixed))
    assert fit.l2 == fit.model.l2 > 0
    assert fit.error == pytest.approx(fit.model.error(X, mask=KNOWN), rel=1e-4)


def test_outliers_do_not_choose_the_penalty_of_a_robust_fit():
    X = dense.planted(120, 80, 3)[0].float()
    spiked = X + 100 * ~dense.random_mask(120, 80, 0.99, seed=5)
    assert nmd.decompose(spiked, 3, loss="huber", l2="auto").model.error(X) < 0.05


@pytest.mark.parametrize("kind", ["general", "symmetric", "signed"])
def test_a_matrix_without_noise_is_still_fitted_exactly(kind):
    X, W, H = dense.planted(70, 70)
    X = {"general": X, "symmetric": (W @ W.T).relu(), "signed": torch.nn.Softshrink()(W @ H)}[kind]
    assert nmd.decompose(X, 3, l2="auto", **{kind: True} if kind != "general" else {}).error < 1e-3


@pytest.mark.parametrize("scale", [4.0**-20, 4.0**20])
def test_the_penalty_follows_the_scale_of_the_data(scale):
    plain, scaled = (nmd.decompose(COUNTS * own, 4, l2="auto", max_iter=5) for own in (1, scale))
    assert scaled.l2 == pytest.approx(plain.l2 * scale, rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"symmetric": True, "exact_diagonal": True}])
def test_hidden_links_are_ranked_better_than_by_an_svd_or_a_plain_fit(options):
    graph = torch.tensor(planted_links(200, 200, True).toarray())
    shown = dense.random_mask(200, 200, 0.8).triu(1)
    seen = graph * (shown | shown.T)
    asked = (seen == 0).triu(1)

    def auc(scores):
        return roc_auc_score(graph[asked], scores.detach()[asked])

    U, values, Vh = torch.linalg.svd(seen)
    fit = nmd.decompose(seen.to_sparse(), 16, l2="auto", **options)
    assert auc(fit.model.latent()) > max(auc(U[:, :r] * values[:r] @ Vh[:r]) for r in (4, 8, 16))
    assert auc(fit.model.latent()) > auc(nmd.decompose(seen, 16, max_iter=30).model.latent())
    assert fit.model.zero_weight == pytest.approx(5 * seen.sum() / (seen == 0).sum())


def test_the_zeros_keep_their_weight_unless_they_may_be_missing_links():
    links, options = planted_links(60, 50, False), {"l2": "auto", "max_iter": 1}
    assert nmd.decompose(links, 2, zero_weight=1, **options).model.zero_weight == 1
    assert nmd.decompose(links, 2, mask=KNOWN[:60, :50], **options).model.zero_weight == 1
    assert nmd.decompose(links * np.arange(50), 2, **options).model.zero_weight == 1
    assert nmd.decompose(3 * links, 2, **options).model.zero_weight < 1


@given(seed=st.integers(0, 999), symmetric=st.booleans())
def test_hidden_links_look_like_zeros_and_are_ranked_among_them(seed, symmetric):
    X = dense.random_mask(12, 12, 0.3, seed)
    X = (X | X.T if symmetric else X).double()
    links = held_out.hold_out_links(nmd.Target(X), 0.3, torch.Generator().manual_seed(0), symmetric)
    rest = links.rest.nonzeros.to_dense()
    assert links.rest.mask is None
    assert {*zip(links.rows.tolist(), links.columns.tolist(), strict=True)} == {
        *map(tuple, (X - rest).nonzero().tolist())
    }
    assert not symmetric or torch.equal(rest, rest.T)
    W, H = (own.round() for own in dense.planted(12, 12, 2, seed)[1:])  # so that some scores tie
    gaps = (W @ H)[links.rows] - (W @ H)[links.rows, links.columns, None]
    shares = (1 + ((gaps.sign() + 1) / 2 * (1 - rest[links.rows])).sum(1)) / 12
    wanted = shares.mean() if symmetric else shares.log().mean().exp()
    assert links.badness(nmd.optim.Factors(W, H), None) == pytest.approx(float(wanted))


@pytest.mark.parametrize("values", [[1.0, 1.0], [1.0, 2.0]])
def test_a_sparse_matrix_is_never_made_dense(values):
    X = sp.diags_array(values, offsets=[0, 1], shape=(4000, 4000))
    with dense.LargestTensor() as largest, warnings.catch_warnings(action="ignore"):
        assert nmd.decompose(X, 2, l2="auto", max_iter=1).l2 > 0
    assert largest.entries < 4000**2 / 10


def test_each_matrix_of_a_stack_gets_its_own_penalty():
    fits = nmd.decompose(torch.stack([COUNTS, 16 * COUNTS]), 4, l2="auto", max_iter=5)
    assert fits[1].l2 == pytest.approx(16 * fits[0].l2)
    assert fits[0].l2 < fits.l2 < fits[1].l2


@pytest.mark.parametrize("X", [torch.zeros(9, 9), torch.eye(2), torch.ones(1, 40), torch.eye(30)])
def test_a_matrix_with_little_to_hold_out_gets_a_finite_fit(X):
    with warnings.catch_warnings(action="ignore"):
        fit = nmd.decompose(X, 1, l2="auto", max_iter=20)
    assert fit.model().isfinite().all()
    assert 0 <= fit.l2 < np.inf


def counted_steps(monkeypatch, action=lambda step: None):
    steps, advance = itertools.count(1), nmd.optim.ScaledLBFGS.advance
    taken = [0]

    def counting(self, point):
        taken[0] = next(steps)
        action(taken[0])
        return advance(self, point)

    monkeypatch.setattr(nmd.optim.ScaledLBFGS, "advance", counting)
    return taken


def test_the_search_shares_max_time_with_the_fit(monkeypatch):
    taken = counted_steps(monkeypatch)
    monkeypatch.setattr(stopping.Limits, "seconds", lambda self: 100.0 * taken[0])
    fit = nmd.decompose(COUNTS, 4, l2="auto", max_time=4000)
    assert (fit.stop_reason, taken[0]) == ("max_time", 40)
    assert fit.n_iter > 0
    assert fit.l2 > 0


@pytest.mark.parametrize("when", [2, 50])
def test_ctrl_c_in_the_search_gives_the_best_model_so_far(monkeypatch, when):
    def press(step):
        if step == when:
            raise KeyboardInterrupt

    taken = counted_steps(monkeypatch, press)
    fit = nmd.decompose(COUNTS, 4, l2="auto")
    assert (fit.stop_reason, taken[0]) == ("interrupted", when)
    assert fit.error == pytest.approx(fit.model.error(COUNTS), rel=1e-4)
    assert fit.error < 0.7


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rank": 2, "l2": "best"}, 'number or "auto"'),
        ({"max_error": 0.5, "l2": "auto"}, "give rank="),
        ({"rank": 2, "l2": "auto", "solver": "em"}, "no l2 term"),
    ],
)
def test_a_mistake_is_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        nmd.decompose(COUNTS, **options)


def test_wild_values_in_unknown_entries_are_reported():
    with pytest.warns(RuntimeWarning, match='fills in unknown entries.*l2="auto"'):
        fit = nmd.decompose(COUNTS, 6, mask=KNOWN, max_iter=300)
    assert fit.model()[~KNOWN].max() > 1.5 * COUNTS[KNOWN].max()


@pytest.mark.filterwarnings("error")
def test_sane_values_in_unknown_entries_are_not():
    assert unseen_error(nmd.decompose(COUNTS, 6, mask=KNOWN, l2=4, max_iter=50)) < 0.8
    assert unseen_error(nmd.decompose(MEANS, 4, mask=KNOWN, max_iter=200), MEANS) < 0.1


@pytest.mark.parametrize("offset", [0.0, "learn"])
def test_a_penalty_that_erases_the_model_is_reported(offset):
    with pytest.warns(RuntimeWarning, match="l2=3 erased the model"):
        nmd.decompose(COUNTS / 100, 4, l2=3, offset=offset, max_iter=60)


@pytest.mark.parametrize("symmetric", [False, True])
def test_new_rows_are_encoded_with_the_penalty_of_the_fit(tmp_path, symmetric):
    X = COUNTS[:80] + COUNTS[:80].T if symmetric else COUNTS
    fitted = nmd.decompose(X, 4, l2=8, symmetric=symmetric, max_iter=300).model
    nmd.save(fitted, tmp_path / "model")
    for model in nmd.load(tmp_path / "model"), pickle.loads(pickle.dumps(fitted)):
        W = (model.U if symmetric else model.W).detach()
        assert model.l2 == 8
        assert dense.relative_error(model.encode(X), W) < 0.02
        assert dense.relative_error(model.encode(X, l2=0), W) > 0.05


def test_a_solver_leaves_its_penalty_in_the_model():
    model = nmd.ReLUNMD(COUNTS.shape, 2)
    assert model.l2 == 0
    nmd.optim.BCD(model, COUNTS, l2=2).step()
    assert model.l2 == 2
