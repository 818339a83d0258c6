"""Which cells of a table are labels, and which are data."""

import math

import numpy as np
import pytest

ROWS = [[0, 12, 3], [5, 0, 0], [2, 7, 1]]
ABC, XYZ, IDS, HOURS = "a b c", "x y z", "704 11 93", "0 6 24"


def table(header, labels, delimiter=",", quote=""):
    rows = (
        delimiter.join([quote + label + quote, *map(str, row)])
        for label, row in zip(labels.split(), ROWS, strict=True)
    )
    return "\n".join([header, *rows])


@pytest.mark.parametrize(
    ("text", "row_labels", "column_labels"),
    [
        *(
            (table(f"{corner},x,y,z", IDS), IDS, XYZ)
            for corner in ("gene_id", "userId", "Sample ID", "geneid", "entrez", "#NAME_ID", "")
        ),
        (table("# Constructed from biom file\n#OTU ID\tx\ty\tz", IDS, "\t"), IDS, XYZ),
        (table("#OTU ID\t101\t7\t55", IDS, "\t"), IDS, "101 7 55"),
        (table("No.,x,y,z", "1 2 3"), "1 2 3", XYZ),
        (table('"0" "6" "24"', IDS, " ", '"'), IDS, HOURS),
        (table('"","0","6","24"', IDS, ",", '"'), IDS, HOURS),
        (table('"plot","x","y","z"', IDS, ",", '"'), IDS, XYZ),
        (table("x\ty\tz", IDS, "\t"), IDS, XYZ),
        (table("0\t6\t24", ABC, "\t"), ABC, HOURS),
        (table("gene,0,6,24", ABC), ABC, HOURS),
        (table("gene_id,0,6,24", IDS), IDS, HOURS),
        (table("Country,1990,2000,2005", ABC), ABC, "1990 2000 2005"),
        (table("pond,0.1,0.5,2", "P1 P2 P3"), "P1 P2 P3", "0.1 0.5 2"),
        (table("gene,ctrl,6,24", ABC), ABC, "ctrl 6 24"),
        (table("term,x,y,total", "a b mean"), "a b mean", "x y total"),
        (table("term,x,y,z", "null NA sum"), "null NA sum", XYZ),
        ("id,symbol,x,y,z\n704,a,0,12,3\n11,b,5,0,0\n93,c,2,7,1", IDS, XYZ),
        (",name,x,y,z\n0,a,0,12,3\n1,b,5,0,0\n2,c,2,7,1", ABC, XYZ),
        ("symbol,gene_id,x,y,z\na,704,0,12,3\nb,11,5,0,0\nc,93,2,7,1", ABC, XYZ),
        (
            "#1.3\n3\t3\t1\t1\nid\tkind\tx\ty\tz\ndose\tna\t1\t2\t4\n704\t9\t0\t12\t3\n11\t9\t5\t0\t0\n93\t9\t2\t7\t1",
            IDS,
            XYZ,
        ),
        *(
            (f"{first},y,z\n0,12,3\n5,0,0\n2,7,1", None, f"{first} y z")
            for first in ("no", "nr", "acid", "paid", "gene", "index", "row")
        ),
        ("x,y,z,gene_id\n0,12,3,704\n5,0,0,11\n2,7,1,93", IDS, XYZ),
        ("# x,y,z\n0,12,3\n# 9,9,9\n5,0,0\n2,7,1", None, XYZ),
        ("a,0,12,3\nb,5,0,0\n\n,,,\nc,2,7,1", ABC, None),
        ("Title,,,\nTable 3\na,0,12,3\nb,5,0,0\nc,2,7,1", ABC, None),
        ("Some counts\n0 12 3\n5 0 0\n2 7 1", None, None),
    ],
)
def test_labels_are_told_from_data(labelled, text, row_labels, column_labels):
    wanted = (labels and labels.split() for labels in (row_labels, column_labels))
    assert labelled(text) == (ROWS, *wanted)


@pytest.mark.parametrize("at", range(3))
@pytest.mark.parametrize(("delimiter", "quote"), [(",", ""), ("\t", ""), (" ", '"')])
def test_a_label_may_begin_like_a_remark(labelled, at, delimiter, quote):
    labels = ["a", "b", "c"]
    labels[at] = "# of visits"
    text = table(delimiter.join("mxyz"), ABC, delimiter, quote) + "\n# a remark, with commas"
    text = text.replace(f"\n{quote}{'abc'[at]}", f"\n{quote}{labels[at]}")
    assert labelled(text) == (ROWS, labels, ["x", "y", "z"])


def test_a_line_of_units_is_not_mistaken_for_the_names(labelled):
    text = "site,x,y\n{},kg,kg\na,1,2"
    with pytest.raises(ValueError, match="line 2 may give units, or be a row"):
        labelled(text.format("unit"))
    wanted = [[1, 2]], ["a"], ["x", "y"]
    assert labelled(text.format("unit"), header=True) == labelled(text.format("")) == wanted


def test_two_columns_of_labels_are_joined_where_one_is_not_enough(labelled):
    assert labelled("site,season,x,y\na,wet,1,2\na,dry,3,4")[1] == ["a wet", "a dry"]


@pytest.mark.parametrize(
    ("text", "first"),
    [
        ("site,x,y\na,NA,NA\nb,1,2\nc,3,4", [-1, -1]),
        ("site,x,y\na,,\nb,1,2\nc,3,4", [-1, -1]),
        ("site,x,y\na,9\nb,1,2\nc,3,4", [9, -1]),
        ("site,x,y,kind\na,NA,NA,wet\nb,1,2,dry\nc,3,4,dry", [-1, -1]),
        ("a,NA,NA\nb,1,2\nc,3,4", [-1, -1]),
        ("a,9\nb,1,2\nc,3,4", [9, -1]),
        ("x,y\nNA,NA\n1,2\n3,4", [-1, -1]),
        ("x,y\n,\n1,2\n3,4", [-1, -1]),
        ("x,y\n9\n1,2\n3,4", [9, -1]),
        (",\n1,2\n3,4", [-1, -1]),
        ("gene_id,x,y\n70,NA,NA\n11,1,2\n93,3,4", [-1, -1]),
    ],
)
def test_a_first_row_with_gaps_is_not_lost(labelled, text, first):
    with pytest.raises(ValueError, match="with missing"):
        labelled(text)
    assert labelled(text, missing=-1)[0] == [first, [1, 2], [3, 4]]


@pytest.mark.parametrize(
    ("text", "option", "if_true", "if_false"),
    [
        ("t,x,y\na,1,5\nb,3,9\nTotal,4,14", "totals", (2, 2), (3, 2)),
        ("t,x,y\na,1,5\nb,3,9\nc,3,9\nMean,2.33,7.67", "totals", (3, 2), (4, 2)),
        ("t,x,y,All\na,1,5,6\nb,3,9,12\nAll,4,14,18", "totals", (2, 2), (3, 3)),
        ("t,x,y\na,1,5\nb,3,9\nGrand total,6,20", "totals", (2, 2), (3, 2)),
        ("Zeit,0,30,60\nwt,0.1,0.5,2\nmut,0.1,0.2,0.3", "header", (2, 3), (3, 3)),
        ("Gen,0,6,24\nA,1.5,0,2\nB,0,3,0.5", "header", (2, 3), (3, 3)),
        ("x,y\n1,5\n,\n3,9", "empty_rows", (3, 2), (2, 2)),
        ("time,9,1,5\nlove,1,0,2\nwar,0,3,1", "header", (2, 3), (3, 3)),
        ("marsh,1,4,6,9,20\nfen,1,0,2,0,0\nbog,0,3,1,0,0", "header", (2, 5), (3, 5)),
        (",0,6,24\n704,1,0,2\n11,0,3,1", "header", (2, 3), (3, 4)),
        ("gene_id,x,y,z\n7,1,0,2\n7,0,3,1\n9,0,0,1", "row_labels", (3, 3), (3, 4)),
        ("count\n12 4\n47 0\n5 9", "row_labels", (3, 1), (3, 2)),
    ],
)
def test_each_answer_to_a_question_gives_its_reading(labelled, text, option, if_true, if_false):
    with pytest.raises(ValueError, match=f"set {option} to"):
        labelled(text)
    for answer, shape in (True, if_true), (False, if_false):
        assert np.shape(labelled(text, missing=math.nan, **{option: answer})[0]) == shape


@pytest.mark.parametrize("header", ["", "a,b,c\n", "s1,s2,s3\n", "x,y,z\n"])
def test_narrow_tables_of_counts_stay_tables(labelled, header):
    rng = np.random.default_rng(0)
    for height in [2, 3, 5, 8, 13, 50, 300] * 4:
        rows = (rng.poisson(6, (height, 3)) * (rng.random((height, 3)) < 0.6)).tolist()
        assert labelled(header + "\n".join(",".join(map(str, row)) for row in rows))[0] == rows


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("gene_id,symbol,count\nE1,a,4\nE2,b,0\nE3,c,4", [[4], [0], [4]]),
        ("gene_id,gene_name,count\nE1,a,4\nE2,b,0", [[4], [0]]),
        ("price,rooms,baths\n250000,3,1\n410000,5,2", [[250000, 3, 1], [410000, 5, 2]]),
        ("city,country,people\nOslo,NO,4\nBodo,NO,1\nRome,IT,9", [[4], [1], [9]]),
        ("kind,length,width\ncat,3,1\ncat,3,2\ndog,3,1\ndog,3,1", [[3, 1], [3, 2], [3, 1], [3, 1]]),
        ("from,to,the,and\n0,1,5,2\n0,1,3,0", [[0, 1, 5, 2], [0, 1, 3, 0]]),
        ("user,age,score\n7,31,4\n8,31,5", [[31, 4], [31, 5]]),
        ("# Undirected graph, as its adjacency matrix\n0 1\n1 0", [[0, 1], [1, 0]]),
        ('"count"\n"12" 4\n"47" 0', [[4], [0]]),
    ],
)
def test_tables_that_resemble_lists(labelled, text, rows):
    assert labelled(text)[0] == rows


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("#1.2\n3\t1\nName\tDescription\ts\na\tna\t1\n", "declares 3 rows, but has 1"),
        ("#1.2\n1\t1\nName\tDescription\ts\tt\na\tna\t1\t2\n", "line 3 has 4 cells"),
        ("#1.2\n1\t1000000000\nName\tDescription\ts\na\tna\t1\n", "no side may exceed"),
    ],
)
def test_a_gct_file_must_keep_to_its_sizes(labelled, text, cause):
    with pytest.raises(ValueError, match=cause):
        labelled(text)
