import pickle

import dense
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from predicting import planted_means
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from torch_relunmd.sklearn import NMD

X, W, H = (own.numpy() for own in dense.planted(90, 40))
KNOWN = dense.random_mask(90, 40).numpy()


def error(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


@parametrize_with_checks([NMD(max_iter=5)])
def test_the_checks_of_scikit_learn(estimator, check):
    check(estimator)


@pytest.mark.parametrize("form", [np.array, np.float32, sp.csr_matrix, sp.coo_array, pd.DataFrame])
def test_new_rows_are_rebuilt_from_their_codes(form):
    model = NMD(3).fit(form(X[:60]))
    codes = model.transform(form(X[60:]))
    assert error(np.maximum(codes @ model.components_, 0), X[60:]) < 2e-3
    assert error(model.inverse_transform(codes), X[60:]) < 2e-3


@pytest.mark.parametrize(
    "form", [np.array, sp.csr_array, lambda own: pd.DataFrame(own).convert_dtypes()]
)
def test_nan_is_unknown_and_gets_filled_in(form):
    holes, model = form(np.where(KNOWN, X, np.nan)), NMD(3)
    assert error(model.inverse_transform(model.fit_transform(holes))[~KNOWN], X[~KNOWN]) < 5e-3


def counts(m):
    return np.random.default_rng(0).poisson(planted_means(m, 80, 4, 0)).astype(np.float32)


def test_noisy_counts_are_filled_in_with_sane_values():
    whole, known, model = counts(120), dense.random_mask(120, 80, 0.7).numpy(), NMD(4)
    filled = model.inverse_transform(model.fit_transform(np.where(known, whole, np.nan)))
    assert error(filled[~known], whole[~known]) < 0.8
    assert filled.max() < 1.2 * whole.max()
    assert model.l2_ > 0


def test_a_rows_code_does_not_depend_on_the_other_rows():
    whole = counts(160)
    model = NMD(8).fit(whole[:120])
    alone = np.vstack([model.transform(row[None]) for row in whole[120:132]])
    np.testing.assert_allclose(alone, model.transform(whole[120:])[:12], atol=1e-3)


def test_a_pickle_from_before_the_search_keeps_its_penalty():
    model = NMD(3, l2=2.0, max_iter=20).fit(X)
    old, newer = (
        object.__new__(NMD),
        {"loss", "zero_weight", "loss_", "zero_weight_", "l2_", "_tol"},
    )
    old.__setstate__({name: own for name, own in model.__getstate__().items() if name not in newer})
    assert error(old.transform(X), model.transform(X)) < 1e-2


def test_the_components_are_the_planted_svd_in_order():
    _, sizes, directions = np.linalg.svd(W @ H)
    found = NMD(3, tol=1e-7).fit(X).components_
    assert error(abs(found), abs(directions[:3]) * np.sqrt(sizes[:3, None])) < 1e-4


@pytest.mark.parametrize("options", [{}, {"l2": 2.0}, {"offset": "learn"}, {"signed": True}])
def test_transform_is_as_good_as_the_fit_was(options):
    noise = dense.sparse_noise().numpy()
    noise = noise - noise[::-1] if "signed" in options else noise
    model = NMD(4, max_iter=300, **options).fit(noise)
    missed = np.linalg.norm(model.inverse_transform(model.transform(noise)) - noise)
    assert missed == pytest.approx(model.reconstruction_err_, rel=0.02)


def test_a_grid_search_finds_the_rank_without_labels():
    noisy = np.maximum(W @ H + 0.1 * dense.gaussian(90, 40, seed=7).numpy(), 0)
    search = GridSearchCV(NMD(max_iter=100), {"n_components": [1, 2, 3, 12]}, cv=2).fit(noisy)
    assert search.best_params_ == {"n_components": 3}
    assert -0.15 < search.best_score_ < -0.04


def test_a_pipeline_learns_classes_that_the_codes_hold():
    classes = W[:, 0] > 0
    pipeline = make_pipeline(NMD(max_iter=60), LogisticRegression(C=100))
    search = GridSearchCV(pipeline, {"nmd__n_components": [1, 3]}, cv=2)
    search.fit(sp.csr_array(X[:60]), classes[:60])
    assert pickle.loads(pickle.dumps(search)).score(sp.csr_array(X[60:]), classes[60:]) > 0.9


def test_data_frames_keep_their_names():
    table = pd.DataFrame(X, [f"r{i}" for i in range(90)], [f"c{j}" for j in range(40)])
    model = NMD(max_iter=5).set_output(transform="pandas")
    codes = model.fit_transform(table)
    assert (list(codes), list(codes.index)) == (["nmd0", "nmd1"], list(table.index))
    assert list(model.feature_names_in_) == list(table)
    assert model.inverse_transform(codes).shape == X.shape
    with pytest.raises(ValueError, match="feature names"):
        model.transform(table.iloc[:, ::-1])


def test_a_seed_fixes_the_result():
    model = NMD(max_iter=3, solver="bcd", random_state=np.random.RandomState(1))
    first, second = (clone(model).fit(X).components_ for _ in range(2))
    assert np.array_equal(first, second)
    assert not np.allclose(first, model.set_params(random_state=5).fit(X).components_)


def test_rows_without_information_get_codes_of_zero():
    model = NMD(3, max_iter=20).fit(X)
    rows = np.stack([np.zeros(40), np.full(40, np.nan), X[0]])
    assert abs(model.transform(rows)[:2]).max() < 1e-9
    assert not model.transform(rows[1:2]).any()
    assert not NMD().fit_transform(np.zeros((5, 4))).any()


@pytest.mark.parametrize(
    ("action", "kind", "cause"),
    [
        (lambda: NMD(41).fit(X), ValueError, "n_components=41 is more than"),
        (lambda: NMD(2.5).fit(X), TypeError, "n_components must be an integer"),
        (lambda: NMD().fit(X - 1), ValueError, "signed=True"),
        (lambda: NMD().fit(X + np.inf), ValueError, "infinity"),
        (lambda: NMD().fit(X * np.nan), ValueError, "only NaN"),
        (lambda: NMD().score(X), NotFittedError, "not fitted"),
        (lambda: NMD(max_iter=1).fit(X).inverse_transform(X), ValueError, "codes of 2 components"),
    ],
)
def test_a_mistake_is_named(action, kind, cause):
    with pytest.raises(kind, match=cause):
        action()
