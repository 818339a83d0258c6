"""Files that look like another kind than they are."""

import itertools
import re

import h5py
import networkx
import numpy as np
import pandas
import pytest
import scipy.io
import scipy.sparse as sp

from torch_relunmd.io import read_labelled, read_matrix

A = np.array([[0.0, 5, 0], [0, 0, 7], [1, 0, 0]])


@pytest.mark.parametrize("mark", ["", "# by hand\n# "])
@pytest.mark.parametrize(
    "names",
    ["source target weight", "from to count id", "row col value", "u v w", "src dst n time"],
)
def test_named_columns_may_come_in_any_order(labelled, names, mark):
    lines = [names.split(), *([i, j, A[i, j], 9 + i] for i, j in np.argwhere(A))]
    for order in itertools.permutations(range(len(lines[0]))):
        text = "\n".join(",".join(str(line[at]) for at in order) for line in lines)
        assert labelled(mark + text, header=True)[0] == labelled(mark + text)[0] == A.tolist()


@pytest.mark.parametrize("names", ["chrom,start,end,count,n", "well,row,col,a,b"])
def test_such_names_among_measurements_leave_a_table(labelled, names):
    assert labelled(f"{names}\nA,0,1,3,4\nB,1,1,2,2\n")[0] == [[0, 1, 3, 4], [1, 1, 2, 2]]


@pytest.mark.parametrize("delimiter", " ,\t")
@pytest.mark.parametrize("comments", ["# ", "#", "% ", "## "])
@pytest.mark.parametrize("header", ["a b c", "seed = 0\na,b,c", "a\tb\tc\n-----"])
def test_a_header_behind_a_hash_names_the_columns(tmp_path, delimiter, comments, header):
    np.savetxt(tmp_path / "a", A + 0.5, "%g", delimiter, header=header, comments=comments)
    for options in {}, {"header": True}:
        found = read_labelled(tmp_path / "a", **options)
        assert (found.matrix.tolist(), found.column_labels) == ((A + 0.5).tolist(), list("abc"))


def test_other_remarks_do_not(labelled):
    assert labelled("# made by hand\n1 0 4\n7 0 1\n")[2] is None
    assert labelled("# a b c\n1 0 4\n7 0 1\n", header=False)[2] is None
    assert labelled("#reads,#genes\n1.5,0\n7,0\n")[2] == ["#reads", "#genes"]
    assert labelled("# yearly sales\n2001 2002\n7 7\n", header=True)[2] == ["2001", "2002"]


def test_hdf5_is_anndata_only_if_it_says_so(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["X"], file["obs"], file["more/Y"] = A, A[:2], 2 * A
    found = read_labelled(tmp_path / "a.h5")
    assert (found.format, found.matrix.tolist()) == ("hdf5", A.tolist())
    assert "AnnData" not in found.description
    assert read_matrix(tmp_path / "a.h5", key="more/Y").tolist() == (2 * A).tolist()


def test_raw_counts_have_one_key_in_every_version_of_anndata(tmp_path):
    with h5py.File(tmp_path / "a.h5ad", "w") as file:
        file["X"], file["raw.X"] = A[:, :2], A
    for key in "raw/X", "raw.X":
        assert read_matrix(tmp_path / "a.h5ad", key=key).tolist() == A.tolist()


def test_the_parts_of_a_sparse_matrix_in_an_archive_are_joined(tmp_path):
    parts = "data", "indices", "indptr", "shape"
    np.savez(
        tmp_path / "a", y=A[0], **{f"adj_{own}": getattr(sp.csr_array(A), own) for own in parts}
    )
    for key in None, "adj":
        assert read_matrix(tmp_path / "a.npz", key=key).to_dense().tolist() == A.tolist()


@pytest.mark.parametrize(
    "kind", ["pajek", "adjlist", "multiline_adjlist", "gml", "graphml", "gexf"]
)
def test_the_line_that_is_advised_for_a_graph_reads_it(tmp_path, kind):
    graph, path = networkx.cycle_graph(8), tmp_path / "graph.txt"
    getattr(networkx, f"write_{kind}")(graph, path)
    with pytest.raises(ValueError, match="does not read") as caught:
        read_matrix(path)
    found = eval(re.search(r"with (networkx.*\)),", str(caught.value))[1])
    assert sorted(found.sum(0)) == [2] * 8


@pytest.mark.parametrize(
    ("write", "named"),
    [
        (pandas.DataFrame(A).to_pickle, "read_pickle"),
        (pandas.DataFrame(A, columns=list("abc")).to_stata, "read_stata"),
        (pandas.DataFrame(A).to_json, "read_json"),
        (lambda path: scipy.io.hb_write(path, sp.csc_matrix(A)), "hb_read"),
        (lambda path: path.write_text("c a ring\np edge 3 2\ne 1 2\ne 2 3\n"), "DIMACS"),
        (lambda path: path.write_text("1 2 3 4\n2 1 3\n3 1\n4 1\n"), "adjacency list"),
    ],
)
def test_other_formats_are_named(tmp_path, write, named):
    write(tmp_path / "data")
    with pytest.raises(ValueError, match=named):
        read_matrix(tmp_path / "data")
