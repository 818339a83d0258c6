"""10x, AnnData and Excel files."""

import datetime
import gzip
import io
import sys
import zipfile

import anndata
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from torch_relunmd.io import read_labelled

A = np.array([[0, 2, 0], [5, 0, 1]])
COUNTS = arrays(
    np.int32, array_shapes(min_dims=2, max_dims=2), elements=st.sampled_from([0, 0, 1, 7, 300])
)


def names(A):
    return [f"gène{i}" for i in range(A.shape[0])], [f"ACGT-{j}" for j in range(A.shape[1])]


def read(path, **options):
    found = read_labelled(path, **options)
    return found.matrix.to_dense().tolist(), found.row_labels, found.column_labels


def tenx_folder(folder, A, prefix="", features="features", ending=".gz"):
    folder.mkdir(parents=True, exist_ok=True)
    scipy.io.mmwrite(matrix := io.BytesIO(), sp.coo_array(A))
    genes, barcodes = names(A)
    contents = {
        "matrix.mtx": matrix.getvalue(),
        f"{features}.tsv": "".join(f"{own}\tsymbol\tGene Expression\n" for own in genes).encode(),
        "barcodes.tsv": "\n".join(barcodes).encode(),
    }
    for name, content in contents.items():
        (folder / f"{prefix}{name}{ending}").write_bytes(
            gzip.compress(content) if ending else content
        )


def tenx_hdf5(path, A, groups=("matrix",)):
    csc = sp.csc_array(A)
    with h5py.File(path, "w") as file:
        for name in groups:
            group = file.create_group(name)
            group.update(data=csc.data, indices=csc.indices, indptr=csc.indptr, shape=A.shape)
            for own, labels in zip(
                ("features/id" if name == "matrix" else "genes", "barcodes"), names(A), strict=True
            ):
                group[own] = np.array([label.encode() for label in labels])


def h5ad(path, X, **parts):
    cells, genes = (pd.DataFrame(index=pd.Index(own, dtype=object)) for own in names(X))
    anndata.AnnData(X, cells, genes.rename_axis("gene"), **parts).write_h5ad(path)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)


WRITERS = {
    "folder": tenx_folder,
    "version 2": lambda path, A: tenx_folder(path / "hg19", A, features="genes", ending=""),
    "archived": lambda path, A: tenx_folder(path, A, prefix="GSM1_"),
    "3.h5": tenx_hdf5,
    "2.h5": lambda path, A: tenx_hdf5(path, A, ["GRCh38"]),
    "dense.h5ad": h5ad,
    "csr.h5ad": lambda path, A: h5ad(path, sp.csr_matrix(A)),
    "csc.h5ad": lambda path, A: h5ad(path, sp.csc_matrix(A)),
    "a.xlsx": lambda path, A: pd.DataFrame(A, *names(A)).to_excel(path),
}


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=8)
@given(A=COUNTS)
def test_a_matrix_reads_back_with_its_labels(tmp_path, name, A):
    WRITERS[name](tmp_path / name, A)
    assert read(tmp_path / name) == (A.tolist(), *names(A))
    assert read_labelled(tmp_path / name).matrix.is_sparse == (name not in ("dense.h5ad", "a.xlsx"))


def test_a_folder_of_several_samples(tmp_path):
    tenx_folder(tmp_path, A, "a_")
    tenx_folder(tmp_path, A.T, "b_")
    with pytest.raises(ValueError, match=r"as key: a_matrix\.mtx, b_matrix\.mtx"):
        read(tmp_path)
    assert read(tmp_path, key="b_matrix.mtx") == (A.T.tolist(), *names(A.T))
    assert read(tmp_path / "a_matrix.mtx.gz") == (A.tolist(), *names(A))
    (tmp_path / "a_barcodes.tsv.gz").unlink()
    with pytest.raises(ValueError, match=r"lacks .*barcodes"):
        read(tmp_path, key="a_matrix.mtx")
    assert read(tmp_path / "a_matrix.mtx.gz") == (A.tolist(), None, None)


def test_several_genomes_are_chosen_by_key(tmp_path):
    tenx_hdf5(tmp_path / "a.h5", A, ["hg19", "mm10"])
    with pytest.raises(ValueError, match=r"hg19 .*mm10"):
        read(tmp_path / "a.h5")
    assert read(tmp_path / "a.h5", key="mm10")[0] == A.tolist()


def test_layers_and_raw_counts_have_their_own_genes(tmp_path):
    h5ad(path := tmp_path / "a.h5ad", sp.csr_matrix(A), layers={"double": 2 * A})
    data = anndata.read_h5ad(path)
    data.raw = data
    data[:, 1:].copy().write_h5ad(path)
    cells, genes = names(A)
    assert read(path) == (A[:, 1:].tolist(), cells, genes[1:])
    assert read(path, key="layers/double") == ((2 * A[:, 1:]).tolist(), cells, genes[1:])
    assert read(path, key="raw/X") == (A.tolist(), cells, genes)


def test_other_encodings_of_anndata(tmp_path):
    csr, (cells, genes) = sp.csr_array(A), names(A)
    with h5py.File(tmp_path / "a.h5ad", "w") as file:
        file.create_group("X").attrs.update(h5sparse_format="csr", h5sparse_shape=A.shape)
        file["X"].update(data=csr.data, indices=csr.indices, indptr=csr.indptr)
        file["obs"] = np.array([(own.encode(), 1) for own in cells], [("index", "S9"), ("n", int)])
        file["var/_index/values"], file["var/_index/mask"] = genes, [False] * 3
    assert read(tmp_path / "a.h5ad") == (A.tolist(), cells, genes)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("shape", [2, 10**9], "no side may exceed"),
        ("indices", [1, 0, 9], "damaged"),
        ("barcodes", [b"only"], "1 labels for a side of 3"),
        ("data", h5py.ExternalLink("other.h5", "data"), "links to other data"),
        ("data", None, "above the limit"),
    ],
)
def test_a_bad_hdf5_file_is_refused(tmp_path, name, value, cause):
    tenx_hdf5(tmp_path / "a.h5", A)
    with h5py.File(tmp_path / "a.h5", "a") as file:
        del file["matrix"][name]
        if value is None:
            file["matrix"].create_dataset(name, (10**11,), "f4", chunks=(99,))
        else:
            file["matrix"][name] = value
    with pytest.raises(ValueError, match=cause):
        read(tmp_path / "a.h5")


def test_a_sheet_of_notes_is_passed_over(tmp_path):
    workbook(tmp_path / "a.xlsx", notes=[["Counted in May"]], counts=A.tolist())
    assert read(tmp_path / "a.xlsx")[0] == A.tolist()


def test_sheets_are_read_like_text(tmp_path):
    days = [datetime.datetime(2024, 5, day) for day in (1, 2)]
    wide = [
        [],
        [None, "Visits"],
        [None, "site", *days],
        [None, "a", 1.234, 0],
        [None, "b", "2", True],
    ]
    long = [["gene", "cell", "count"], ["a", "x", 1], ["a", "y", 2.5]]
    workbook(path := tmp_path / "a.xlsm", wide=wide, long=long)
    with pytest.raises(ValueError, match="as key: wide, long"):
        read(path)
    assert read(path, key="wide") == (
        [[1.234, 0], [2, 1]],
        ["a", "b"],
        ["2024-05-01", "2024-05-02"],
    )
    assert read(path, key="long") == ([[1, 2.5]], ["a"], ["x", "y"])


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([[1, 2], [3, "=A1+B1"]], "row 2, column 2 is a formula"),
        ([[1, 2], [None, 4]], "line 2, column 1 is empty"),
        ([[1, 2], [], [3, 4]], "line 2 has only empty cells"),
        ([], "without any values"),
    ],
)
def test_a_bad_sheet_is_refused(tmp_path, rows, cause):
    workbook(tmp_path / "a.xlsx", only=rows)
    with pytest.raises(ValueError, match=cause):
        read(tmp_path / "a.xlsx", missing=0 if "formula" in cause else None)


def test_a_small_workbook_may_not_unpack_past_the_limit(tmp_path):
    workbook(path := tmp_path / "a.xlsx", only=[[1, 2]])
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/more.xml", " " * 10**6)
    with pytest.raises(ValueError, match="raise max_bytes"):
        read(path, max_bytes=10**5)
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD100000"] = 1
    book.save(path)
    with pytest.raises(ValueError, match="raise max_bytes"):
        read(path)


@pytest.mark.parametrize(
    ("name", "module", "package"),
    [
        ("a.xlsx", "openpyxl", "openpyxl"),
        ("3.h5", "h5py", "h5py"),
        ("a.svm", "sklearn.datasets", "scikit-learn"),
    ],
)
def test_a_missing_extra_names_what_to_install(tmp_path, monkeypatch, name, module, package):
    WRITERS.get(name, lambda path, _: path.write_text("1 1:2\n"))(tmp_path / name, A)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {package}"):
        read(tmp_path / name)
