"""DataFrames and AnnData go in, and their labels stay with the model."""

import dense
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch

import torch_relunmd as nmd
from torch_relunmd.sklearn import NMD

X = dense.planted(20, 12)[0].mul(3).round().numpy()
ROWS, COLUMNS = [f"cell{i}" for i in range(20)], [f"gene{j}" for j in range(12)]
FRAME = pd.DataFrame(X, ROWS, COLUMNS)
HOLES = FRAME.where(dense.random_mask(20, 12, 0.8).numpy())


def as_anndata(matrix):
    anndata = pytest.importorskip("anndata")
    return anndata.AnnData(matrix, pd.DataFrame(index=ROWS), pd.DataFrame(index=COLUMNS))


def on_disk(matrix):
    as_anndata(matrix).write_h5ad("cells.h5ad")
    return pytest.importorskip("anndata").read_h5ad("cells.h5ad", backed="r")


def from_a_file():
    FRAME.to_csv("cells.csv")
    return nmd.io.read_labelled("cells.csv")


FORMS = {
    "dense": lambda: FRAME,
    "nullable": FRAME.convert_dtypes,
    "sparse": lambda: FRAME.astype(pd.SparseDtype(float, 0)),
    "mixed": lambda: FRAME.astype(
        {"gene1": pd.SparseDtype(int, 0), "gene2": pd.SparseDtype(int, 1)}
    ),
    "anndata": lambda: as_anndata(X),
    "a view of sparse anndata": lambda: as_anndata(sp.csc_matrix(X))[:, :12],
    "dense anndata on disk": lambda: on_disk(X),
    "sparse anndata on disk": lambda: on_disk(sp.csr_matrix(X)),
    "read_labelled": from_a_file,
}


@pytest.mark.parametrize("form", FORMS)
def test_the_fit_is_that_of_the_numbers_and_keeps_the_labels(form, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    given = FORMS[form]()
    fit = nmd.decompose(given, 3, max_iter=5, dtype=torch.float32)
    assert torch.equal(fit.model(), nmd.decompose(X, 3, max_iter=5).model())
    assert fit.model.error(given) == pytest.approx(fit.error, rel=1e-4)
    assert torch.equal(
        fit.model.topk([1], 2, exclude=given)[1], fit.model.topk([1], 2, exclude=X)[1]
    )
    nmd.save(fit.model, "model")
    for model in fit.model, nmd.load("model"):
        assert (model.row_labels, model.column_labels) == (ROWS, COLUMNS)
    assert nmd.io.load_labels("model") == (ROWS, COLUMNS)
    assert NMD(3, l2=0, max_iter=2).fit_transform(given).shape == (20, 3)


@pytest.mark.parametrize("fill", [None, 0, np.nan])
def test_nan_is_refused_unless_it_is_masked_but_unknown_to_the_transformer(fill):
    frame = HOLES if fill is None else HOLES.astype(pd.SparseDtype(float, fill))
    with pytest.raises(ValueError, match=r"NaN.*mask="):
        nmd.decompose(frame, 3)
    options = {"l2": 1, "max_iter": 5}
    wanted = nmd.decompose(X, 3, mask=HOLES.notna().to_numpy(), **options).error
    assert nmd.decompose(frame, 3, mask=frame.notna(), **options).error == pytest.approx(wanted)
    model = NMD(3, **options).fit(frame)
    assert model.reconstruction_err_ == pytest.approx(
        NMD(3, **options).fit(HOLES).reconstruction_err_
    )
    assert list(model.feature_names_in_) == COLUMNS
    assert nmd.Target(frame.fillna(0)).nnz == np.count_nonzero(HOLES.fillna(0))


def test_a_sparse_frame_stays_sparse():
    frame = pd.DataFrame.sparse.from_spmatrix(sp.eye_array(10**6, 300, format="csc")).fillna(0)
    with dense.LargestTensor() as largest:
        target = nmd.Target(frame)
    assert (target.nnz, target.labels) == (300, (None, None))
    assert largest.entries < 2 * 10**6


def test_labels_in_another_order_are_refused():
    model, turned = nmd.decompose(FRAME, 3, max_iter=1).model, FRAME.iloc[:, ::-1]
    for action in (
        lambda: model.encode(turned),
        lambda: model.error(FRAME[::-1]),
        lambda: model.topk(0, 1, exclude=turned),
        lambda: nmd.decompose(FRAME, 3, mask=turned > 0),
        lambda: nmd.decompose(FRAME, 3, weights=turned),
    ):
        with pytest.raises(ValueError, match="same order"):
            action()
    assert model.encode(FRAME[:-4:-1]).shape == (3, 3)


def test_labels_that_no_longer_fit_are_not_saved(tmp_path):
    model = nmd.decompose(FRAME, 3, max_iter=1).model
    model.W = torch.nn.Parameter(model.encode(FRAME[:5]))
    nmd.save(model, tmp_path / "model")
    assert nmd.io.load_labels(tmp_path / "model") == (None, COLUMNS)


@pytest.mark.parametrize(
    ("given", "advice", "followed"),
    [
        (X.tolist(), r"numpy.asarray\(X\)", np.asarray),
        (FRAME.stack(), r"X.unstack\(fill_value=0\)", lambda own: own.unstack(fill_value=0)),
        (FRAME.reset_index(), "'index' .* set_index", lambda own: own.set_index("index")),
        ({(0, 1): 2.0}, "coo_array", None),
        ("cells.csv", "read_labelled", None),
    ],
)
def test_any_other_object_gets_advice_that_works(given, advice, followed):
    with pytest.raises(TypeError, match=advice):
        nmd.decompose(given, 3)
    assert followed is None or nmd.Target(followed(given)).nnz == np.count_nonzero(X)
