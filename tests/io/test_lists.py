"""Edge lists, long tables and the other lists of entries, as their makers publish them."""

import pytest

from torch_relunmd.io import read_labelled

PATH = [[0, 1, 0], [0, 0, 1], [0, 0, 0]]
BOTH_WAYS = [[0, 1, 0], [1, 0, 1], [0, 1, 0]]
WIDE = [[2, 0, 0.5], [0, 3, 0]]
MARKET = "%%MatrixMarket matrix "
OCTAVE = "# Created by Octave 9.2.0\n# name: {}\n# type: {}\n"
SPARSE = OCTAVE.format("S", "sparse matrix") + "# nnz: 3\n# rows: 2\n# columns: 3\n"
SPARSE += "1 1 2\n2 2 3\n1 3 0.5\n\n\n"
DENSE = OCTAVE.format("D", "matrix") + "# rows: 2\n# columns: 2\n 1 2\n 3 4\n\n\n"


@pytest.mark.parametrize(
    ("name", "text", "rows"),
    [
        ("a.txt", "# Nodes: 3 Edges: 2\n# FromNodeId\tToNodeId\n0\t1\n1\t2\n", PATH),
        ("a.txt", "# Undirected graph: a\n# Nodes: 3 Edges: 2\n0\t1\n1\t2\n", BOTH_WAYS),
        ("a.txt", "# Undirected graph\n0 1 1\n1 0 1\n1 2 1\n2 1 1\n", BOTH_WAYS),
        ("a.txt", "# Directed graph\n1\t2\n", [[0, 0, 0], [0, 0, 1], [0, 0, 0]]),
        ("a.txt", "# Nodes: 3 Edges: 1\n0 1\n", [[0, 1, 0], [0, 0, 0], [0, 0, 0]]),
        ("a.txt", "# FromNodeId\tToNodeId\tSign\n0\t1\t-1\n1\t0\t1\n", [[0, -1], [1, 0]]),
        ("a.txt", "# SRC DST UNIXTS\n0 1 1082040961\n1 2 1082155839\n", PATH),
        ("a.txt", "# an edge list\n0 1\n# more\n\n1 2\n0 1\n", PATH),
        ("a.txt", "0 1 {}\n1 2 {}\n", PATH),
        ("a.txt", "0 1 {'weight': 2.5}\n1 0 {'color': 'red'}\n", [[0, 2.5], [1, 0]]),
        ("a.edges", "0,1\n1,2\n", PATH),
        ("a.edgelist", "0 1 0.5\n1\t0 2\n", [[0, 0.5], [2, 0]]),
        ("a.csv", "source,target\n0,1\n1,2\n", PATH),
        ("a.csv", "id_1,id_2\n0,1\n1,2\n", PATH),
        ("a.csv", "Source,Target,Type,Weight\n0,1,Directed,4\n", [[0, 4], [0, 0]]),
        ("a.csv", "row,col,value\n0,0,2\n1,1,3\n0,2,0.5\n", WIDE),
        ("a.csv", '"","i","j","x"\n"1",1,1,2\n"2",2,2,3\n"3",1,3,0.5\n', WIDE),
        ("out.a", "% sym unweighted\n% 2 3 3\n1 2 \n2 3 \n", BOTH_WAYS),
        ("out.a", "% asym unweighted\n1\t2\n2 3\n", PATH),
        ("out.a", "% bip weighted\n% 3 2 3\n1 1 2 99\n2 2 3 98\n1 3 .5 97\n", WIDE),
        ("out.a", "% bip unweighted\n1 1\n1 3\n2 2\n", [[1, 0, 1], [0, 1, 0]]),
        ("out.a", "% sym positive\n1 2\n2 1\n2 2\n", [[0, 2], [2, 1]]),
        ("out.a", "% asym posweighted\n% 2 2 1\n1 3 5\n2 3 4\n", [[0, 0, 5], [0, 0, 4], [0] * 3]),
        ("a.mtx", "2 3 3\n1 1 2\n2 2 3\n1 3 0.5\n", WIDE),
        ("a", MARKET + "coordinate real skew-symmetric\n2 2 1\n2 1 +3\n", [[0, -3], [3, 0]]),
        ("a", MARKET + "array integer symmetric\n2 2\n1\n2\n3\n", [[1, 2], [2, 3]]),
        ("a", MARKET + "array real skew-symmetric\n2 2\n2\n", [[0, -2], [2, 0]]),
        ("a", MARKET + "coordinate real general\n1 2 0\n", [[0, 0]]),
        ("a.txt", "2\n3\n3\n1 1 2\n1 3 0.5\n2 2 3\n", WIDE),
        ("a.mat", SPARSE, WIDE),
        ("a.txt", OCTAVE.format("n", "scalar") + "3\n\n\n" + SPARSE, WIDE),
        ("a.txt", DENSE, [[1, 2], [3, 4]]),
        (
            "a",
            OCTAVE.format("D", "int32 matrix") + "# ndims: 2\n 2 2\n1\n2\n3\n4\n",
            [[1, 3], [2, 4]],
        ),
        ("a.mat", "3 3 2\n2 1\n3 1\n\n", PATH),
        ("a.txt", "3 3 3\n1 2 3 0.5\n\n2 3\n", [WIDE[0], [0, 0, 0], WIDE[1]]),
        ("a.mat", "2 3\n2 0 0.5\n0 3 0\n", WIDE),
        ("a.graph", "3 4\n2 1\n1 1 3 1\n2 1\n", BOTH_WAYS),
        ("a.mat", "   2.0e+00   0.0e+00   5.0e-01\n   0.0e+00   3.0e+00   0.0e+00\n", WIDE),
        ("a.txt", "# made by hand\n3 qid:1 1:2 3:.5 # first\n1 qid:1 2:3\n", WIDE),
        ("a.txt", "1,4 0:2 2:0.5\n 1:3\n", WIDE),
        ("a.t", "spam 1:2 3:0.5\nham\nham 2:3\n", [WIDE[0], [0, 0, 0], WIDE[1]]),
        ("a.txt", "# Column indices are zero-based\n1 1:4\n", [[0, 4]]),
    ],
)
def test_ids_are_positions(labelled, name, text, rows):
    assert labelled(text, name) == (rows, None, None)


@pytest.mark.parametrize(
    "text",
    [
        "gene,cell,count\nb,y,3\na,x,2\na,z,0.5\n",
        "count,gene,cell\n3,b,y\n2,a,x\n0.5,a,z\n",
        "gene,cell,count\nb,y,1\na,x,2\na,z,0.5\nb,y,2\n",
        ",doc,word,n\n0,b,y,3\n1,a,x,2\n2,a,z,0.5\n",
        '"Var1" "Var2" "Freq"\n"1" "b" "y" 3\n"2" "a" "x" 2\n"3" "a" "z" 0.5\n',
        "Counts of 2024\n\nsite;species;abundance\nb;y;3\na;x;2\n;;\na;z;0,5\n",
        "pond\tfish\tcaught\nb\ty\t3\na\tx\t2\na\tz\t0.5\nb\tx\t0\n",
        "user, item, rating, date\nb, y, 3, 2024-01-02\na, x, 2, 2024-01-03\na, z, .5, 2024-01-04",
        "b y 3\na x 2\na z 0.5\nb x 0\n",
        "# user item plays\nb y 3\na x 2\na z 0.5\n",
    ],
)
def test_keys_of_text_become_sorted_labels(labelled, text):
    assert labelled(text) == (WIDE, ["a", "b"], ["x", "y", "z"])


@pytest.mark.parametrize(
    ("text", "row_labels", "column_labels"),
    [
        ("user_id,item_id,rating\n10,20,3\n9,0,2\n9,100,0.5\n", "9 10", "0 20 100"),
        ("10::20::3::978300760\n9::3::2::978302109\n9::100::.5::978301968\n", "9 10", "3 20 100"),
        ("User-ID;ISBN;Book-Rating\n2;0155;3\n1;007;2\n1;900;0,5\n", "1 2", "007 0155 900"),
        ("doc,term,count\n2,null,3\n1,NA,2\n1,total,0.5\n", "1 2", "NA null total"),
        ('doc\tterm\tcount\n2\t#\t3\n1\t"\t2\n1\tC#\t0.5\n', "1 2", '" # C#'),
        ('doc,term,count\n2,"b,c",3\n1,a,2\n1,d,0.5\n', "1 2", "a b,c d"),
        ("country,year,value\nb,2001,3\na,1999,2\na,2002,0.5\n", "a b", "1999 2001 2002"),
        (
            f"user,item,n\n{10**21 + 1},2,3\n{10**21},1,2\n{10**21},3,.5\n",
            f"{10**21} {10**21 + 1}",
            "1 2 3",
        ),
    ],
)
def test_labels_keep_their_spelling_and_numbers_sort_by_value(
    labelled, text, row_labels, column_labels
):
    assert labelled(text) == (WIDE, row_labels.split(), column_labels.split())


@pytest.mark.parametrize(
    ("name", "text", "labels"),
    [
        ("a.csv", "from,to\nann,bob\nbob,cy\n", "ann bob cy"),
        ("a.csv", "source,target,weight\nann,bob,1\nbob,cy,1\n", "ann bob cy"),
        ("a.csv", "source,target\n7,30\n30,200\n", "7 30 200"),
        ("a.txt", "protein1 protein2 combined_score\np q 1\nq r 1\n", "p q r"),
        ("a.txt", "ann bob\nbob cy\n", "ann bob cy"),
        ("a.edges", "ann bob\nbob cy\n", "ann bob cy"),
    ],
)
def test_both_ends_of_an_edge_share_their_labels(labelled, name, text, labels):
    assert labelled(text, name) == (PATH, labels.split(), labels.split())


TRIPLETS = "1 1 2\n1 3 0.5\n2 2 3\n2 4 0\n"
FLOATS = "".join(
    f"{float(own):16.7e}" + "\n" * (at % 3 == 2) for at, own in enumerate(TRIPLETS.split())
)
RATINGS = "".join(
    f"{u}\t{i}\t{r}\t88125094{r}\n" for u, i, r in ((9, 4, 1), (5, 7, 2), (9, 7, 3), (5, 8, 4))
)


@pytest.mark.parametrize(
    ("name", "text", "cause", "options", "rows"),
    [
        ("a", TRIPLETS, "format='triplets'", {"format": "triplets"}, [[*own, 0] for own in WIDE]),
        ("a", FLOATS, "format='triplets'", {"format": "triplets"}, [[*own, 0] for own in WIDE]),
        ("a", "0 1\n1 0\n1 2\n2 1\n", "format='edges'", {"format": "edges"}, BOTH_WAYS),
        (
            "a",
            "0 1\n1 0\n1 2\n2 1\n",
            "format='table'",
            {"format": "table"},
            [[0, 1], [1, 0], [1, 2], [2, 1]],
        ),
        ("a", "2 3 3\n1 1 2\n2 2 3\n1 3 0.5\n", "format='market'", {"format": "market"}, WIDE),
        ("a", "3 3 2\n1 2\n2 3\n", "format='market' or format='cluto'", {"format": "market"}, PATH),
        (
            "a",
            "1 3 .5\n2 2 3\n3 1 2\n4 4 0\n",
            "format='triplets'",
            {"format": "table"},
            [[1, 3, 0.5], [2, 2, 3], [3, 1, 2], [4, 4, 0]],
        ),
        ("a", "plant,bee,visits\na,x,1\nb,x,2\n", "format='long'", {"format": "long"}, [[1], [2]]),
        ("u.data", RATINGS, "format='long'", {"format": "long"}, [[0, 2, 4], [1, 3, 0]]),
        ("a.edges", "1 2\n2 3\n", "first_id=1 or first_id=0", {"first_id": 1}, PATH),
        ("a", "row,col,value\n1,3,5\n", "first_id=1", {"first_id": 1}, [[0, 0, 5]]),
        ("a.mtx", "1 2 1\n0 1 5\n", "first_id=0", {"first_id": 0}, [[0, 5]]),
        ("a", "user,item,rating\n1,1,4\n1,1,2\n", "repeats='last'", {"repeats": "last"}, [[2]]),
        (
            "a",
            "gene,cell,count\na,x,NA\na,y,1\n",
            "line 2, column 3 is 'NA'",
            {"missing": 7},
            [[7, 1]],
        ),
        (
            "a",
            "gene,cell,count,tpm\na,x,1,2\na,y,3,4\n",
            "columns=",
            {"columns": ["gene", 1, "tpm"]},
            [[2, 4]],
        ),
        ("a", "pet,toy\na,x\na,y\n", "set header", {"header": True}, [[1, 1]]),
        ("a", SPARSE + DENSE, r"S \(2×3\), D \(2×2\)", {"key": "S"}, WIDE),
    ],
)
def test_two_readings_are_named_and_an_option_settles_it(
    labelled, name, text, cause, options, rows
):
    with pytest.raises(ValueError, match=cause):
        labelled(text, name)
    assert labelled(text, name, **options)[0] == rows


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.edges", "0 1\n1 99999999999\n", "id 99,999,999,999.*format='long'"),
        ("a.edges", f"0 1\n1 {10**30}\n", "no side may exceed"),
        ("a.edges", "0 1\n1 -2\n0 2\n", "out of bounds"),
        ("a.edges", "0 1\n1 2\n2 3 4\n", r"'2 3 4' \(line 3\)"),
        ("a.edges", "0 1\n1 2\n2 x\n", r"'2 x' \(line 3\)"),
        ("a.edges", "0 1\n1 2\n2 0.5\n", r"'2 0.5' \(line 3\)"),
        ("a", "# Nodes: 3 Edges: 5\n0 1\n", "declares 5 entries, but has 1"),
        ("a", "# Nodes: 3000000000 Edges: 1\n0 1\n", "no side may exceed"),
        ("a", "% bip unweighted\n% 1 2 2\n1 3\n", "column id 3 is out of bounds"),
        ("a", "2\n3000000000\n1\n1 1 1\n", "no side may exceed"),
        ("a", "2\n3\n4\n1 1 1\n", "truncated"),
        ("a.mat", "2 3 2\n1 1 4 1\n", "column id 4 is out of bounds"),
        ("a.mat", "2 3 3\n1 1 2 1\n", "truncated"),
        ("a.mat", "2 3 3\n1 1 2 1\n1 1 2\n", "line 3 has 3 numbers"),
        ("a.mat", "1 3 2\n1 1\n2 1\n", "line 3 is past them"),
        ("a.svm", "1 1:1 999999999:1\n", "no side may exceed"),
        ("a.svm", f"1 {10**20}:1\n", "no side may exceed"),
        ("a", "1 1:1 2:1\n1 1:1 2;1\n", "index:value pairs"),
        ("a.svm", "1 2:1 1:1\n", "rising order"),
        ("a", "gene,cell,count\na,x,1\na,,2\na,y,1\n", "line 3"),
        ("a", SPARSE.replace("sparse matrix", "sparse complex matrix"), "not a real matrix"),
    ],
)
def test_a_bad_list_is_refused_with_its_cause(labelled, name, text, cause):
    with pytest.raises(ValueError, match=cause):
        labelled(text, name)


@pytest.mark.parametrize(
    ("name", "text", "others"),
    [
        ("docword.x.txt", "2\n3\n1\n1 1 1\n", {"vocab.x.txt": "p\nq\nr\n"}),
        ("x.mat", "2 3 1\n1 1\n", {"x.mat.clabel": "p\nq\nr\n", "x.rlabel": "a\nb"}),
    ],
)
def test_labels_are_taken_from_the_files_beside(labelled, tmp_path, name, text, others):
    for other, content in others.items():
        (tmp_path / other).write_text(content)
    assert labelled(text, name)[1:] == (["a", "b"] if len(others) > 1 else None, ["p", "q", "r"])
    (tmp_path / next(iter(others))).write_text("p\nq\n")
    with pytest.raises(ValueError, match="has 2 labels, but the matrix needs 3"):
        labelled(text, name)


def test_ids_too_large_for_positions_can_be_labels(labelled):
    labels = [str(10**20 + own) for own in range(3)]
    text = "# Undirected graph\n{0}\t{1}\n{1}\t{2}\n".format(*labels)
    with pytest.raises(ValueError, match="format='long'"):
        labelled(text)
    assert labelled(text, format="long") == (BOTH_WAYS, labels, labels)


def test_the_description_says_what_was_decided(tmp_path):
    (tmp_path / "a").write_text("user,item,plays,timestamp\n1,1,4,99\n1,1,2,98\n")
    found = read_labelled(tmp_path / "a")
    assert (found.format, found.matrix.values().tolist()) == ("long", [6])
    assert "'timestamp'" in found.description
    assert "added" in found.description


def test_a_fault_far_down_a_long_list_is_found(labelled):
    text = "user,item,n\n" + "".join(f"{i // 3},{i % 3},1\n" for i in range(39_999))
    assert labelled(text + "0,02,5\n")[2] == ["0", "1", "02", "2"]
    with pytest.raises(ValueError, match="line 40001, column 3 is 'five'"):
        labelled(text + "0,2,five\n")
