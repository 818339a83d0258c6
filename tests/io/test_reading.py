import gzip
import io
import sys

import h5py
import numpy as np
import pytest
import safetensors.torch
import scipy.io
import scipy.sparse as sp
import torch
from PIL import Image

from torch_relunmd.io import read_matrix

A = np.array([[0, 1.5, 0, 7], [2, 0, 0, 0], [0, 0, 3.25, 250]])
SPARSE = sp.csc_array(A)


def matlab_73(path, **matrices):
    """As MATLAB writes it: HDF5 behind a header, columns first."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, matrix in matrices.items():
            if sp.issparse(matrix):
                node = file.create_group(name)
                node.attrs["MATLAB_sparse"] = np.uint64(matrix.shape[0])
                node["data"] = matrix.data
                node["ir"], node["jc"] = matrix.indices.astype("u8"), matrix.indptr.astype("u8")
            else:
                node = file.create_dataset(name, data=matrix.T)
            node.attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def market(matrix, **options):
    scipy.io.mmwrite(buffer := io.BytesIO(), matrix, **options)
    return buffer.getvalue()


WRITERS = {
    "a.npy": lambda path: np.save(path, np.asfortranarray(A.astype(">f4"))),
    "a.npz": lambda path: np.savez(path, X=A, labels=np.arange(3)),
    "a.mtx": lambda path: path.write_bytes(market(A)),
    "a.mat": lambda path: scipy.io.savemat(path, {"X": A, "n": 3, "name": "text"}),
    "a73.mat": lambda path: matlab_73(path, X=A),
    "a.pt": lambda path: torch.save(torch.tensor(A), path),
    "nested.pth": lambda path: torch.save({"net": {"w": torch.tensor(A)}, "step": 3}, path),
    "a.safetensors": lambda path: safetensors.torch.save_file({"X": torch.tensor(A)}, path),
    "a.tif": lambda path: Image.fromarray(A.astype("f4")).save(path),
    "a.csv.gz": lambda path: np.savetxt(path, A, delimiter=",", header="made by, NumPy"),
    "sparse.npz": lambda path: sp.save_npz(path, SPARSE),
    "sparse.MTX": lambda path: path.write_bytes(market(SPARSE).replace(b"\n", b"\r\n")),
    "sparse.mtx.gz": lambda path: path.write_bytes(gzip.compress(market(SPARSE))),
    "sparse.mat": lambda path: scipy.io.savemat(path, {"Problem": {"A": SPARSE, "b": A}}),
    "sparse73.mat": lambda path: matlab_73(path, **{"Problem/A": SPARSE, "Problem/b": A}),
    "sparse.pt": lambda path: torch.save(torch.tensor(A).to_sparse_csr(), path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_matrix_the_right_way_round(tmp_path, name):
    WRITERS[name](tmp_path / name)
    found = read_matrix(tmp_path / name)
    assert found.is_sparse == name.startswith("sparse")
    assert found.to_dense().tolist() == A.tolist()


@pytest.mark.parametrize("name", WRITERS)
def test_a_matrix_is_read_onto_the_cpu_under_another_default_device(tmp_path, name):
    WRITERS[name](tmp_path / name)
    with torch.device("meta"):
        found = read_matrix(tmp_path / name)
    assert found.to_dense().tolist() == A.tolist()


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file_is_named(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 5])
    with pytest.raises(ValueError, match=f"Cannot read .*{name}"):
        read_matrix(path)


def test_a_symmetric_pattern_is_filled_in(tmp_path):
    text = "%%MatrixMarket matrix coordinate pattern symmetric\n% remark\n2 2 2\n2 1\n\n2 2"
    (tmp_path / "a.mtx").write_text(text, encoding="utf-16")
    assert read_matrix(tmp_path / "a.mtx").to_dense().tolist() == [[0, 1], [1, 1]]


@pytest.mark.parametrize(
    ("image", "grey"),
    [(Image.new("RGB", (3, 2), (255, 0, 0)), 76), (Image.new("I;16", (3, 2), 40000), 40000)],
)
def test_images_give_grey_levels(tmp_path, image, grey):
    image.save(tmp_path / "a.png")
    assert read_matrix(tmp_path / "a.png").tolist() == [[grey] * 3] * 2


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npz", lambda path, both: np.savez(path, **both)),
        ("a.mat", scipy.io.savemat),
        ("b.mat", lambda path, both: matlab_73(path, **both)),
        (
            "a.pt",
            lambda path, both: torch.save({k: torch.tensor(v) for k, v in both.items()}, path),
        ),
    ],
)
def test_several_matrices_are_listed_and_chosen_by_key(tmp_path, name, write):
    write(tmp_path / name, {"first": A, "second": A.T})
    for key in None, "third":
        with pytest.raises(ValueError, match=r"first \(3×4\), second \(4×3\)"):
            read_matrix(tmp_path / name, key=key)
    assert read_matrix(tmp_path / name, key="second").tolist() == A.T.tolist()


def npy_header(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), header)
    return buffer.getvalue()


MARKET = b"%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.npy", npy_header((10**6, 10**6)), "above the limit of 8,589,934,592"),
        ("a.npy", npy_header((10**4, 10**4)), "truncated"),
        ("a.mtx", MARKET + b"99999999999 2 1\n1 1 1\n", "no side may exceed 100,000,000"),
        ("a.mtx", MARKET + b"9 9 99999999999\n1 1 1\n", "above the limit"),
        ("a.mtx", MARKET + b"2 2 1\n1 1 1,5\n", "entry 1 is '1 1 1,5'"),
        ("a.mtx", MARKET + b"2 2 1\n3 1 1\n", "out of bounds"),
        ("a.mtx", MARKET.replace(b"real", b"complex") + b"1 1 1\n1 1 1 1\n", "complex"),
        ("a.csv", b"", "empty"),
        ("a.bin", bytes(range(200)), "neither text nor a known format"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        read_matrix(tmp_path / name)


def test_no_code_in_a_file_runs(tmp_path):
    class Touch:
        def __reduce__(self):
            return open, (str(tmp_path / "touched"), "w")

    torch.save(Touch(), tmp_path / "a.pt")
    np.save(tmp_path / "a.npy", np.array([[Touch()]]))
    for name in "a.pt", "a.npy":
        with pytest.raises(ValueError, match="could run code"):
            read_matrix(tmp_path / name)
    assert not (tmp_path / "touched").exists()


def test_a_missing_extra_names_what_to_install(tmp_path, monkeypatch):
    matlab_73(tmp_path / "a.mat", X=A)
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"pip install h5py.*\[files\]"):
        read_matrix(tmp_path / "a.mat")


@pytest.mark.parametrize(
    ("file", "name"),
    [
        ("Trec11.mat", "trec11"),
        ("mycielskian10.mat", "mycielskian10"),
        ("lp_beaconfd.mat", "beaconfd"),
        ("satellite.png", "satellite"),
    ],
)
def test_real_files(data_folder, public_matrix, file, name):
    found = read_matrix(data_folder / "original" / file).to_dense().relu()
    assert np.allclose(found.numpy(), public_matrix(name).toarray())
