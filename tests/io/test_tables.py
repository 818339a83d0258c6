"""A table as people save it gives the clean one's matrix, or an error that names the cause."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_relunmd.io import read_matrix

ROWS = [[0, 1.5, 1200], [2, 0, -0.25], [7, 3, 0]]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "TABLE.CSV").write_bytes(text.encode(encoding))
        return read_matrix(tmp_path / "TABLE.CSV", **options).tolist()

    return read


@settings(max_examples=400)
@given(
    marks=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    corner=st.sampled_from([None, "", "näme"]),
    ways=st.sets(st.sampled_from(["labels", "title", "blank", "quotes", "trailing", "last end"])),
)
def test_ordinary_forms_give_the_clean_matrix(read, marks, encoding, end, corner, ways):
    delimiter, decimal = marks
    rows = [[str(value).replace(".", decimal) for value in row] for row in ROWS]
    if "labels" in ways:
        rows = [[f"r{i}", *row] for i, row in enumerate(rows)]
    if corner is not None:
        rows.insert(0, [corner] * ("labels" in ways) + ["a", "b", "größe"])
    if "quotes" in ways:
        rows = [[f'"{cell}"' for cell in row] for row in rows]
    lines = [delimiter.join(row + [""] * ("trailing" in ways)) for row in rows]
    if "blank" in ways:
        lines[2:2] = ["", delimiter * 2]
    text = end.join(["Results of 2024"] * ("title" in ways) + lines) + end * ("last end" in ways)
    assert read(text, encoding) == ROWS


@pytest.mark.parametrize(
    "text",
    [
        ",0,1,2\n0,0,1.5,1200\n1,2,0,-0.25\n2,7,3,0\n",  # pandas
        '"a" "b" "c"\n"1" 0 1.5 1200\n"2" 2 0 -0.25\n"3" 7 3 0\n',  # R
        "id,a,b,c\n1,0,1.5,1200\n2,2,0,-0.25\n3,7,3,0\n",
        "a,b,c,kind\n0,1.5,1200,cat\n2,0,-0.25,dog\n7,3,0,cat\n",
        "sep=;\n0;1,5;1.200,00\n2;0;\u22120,25\n7;3;0\n",
        '0,1.5,"1,200"\n2,0,-.25\n7,+3,0e0\n',
        "  0   1.5  1200\n  2   0   -0.25\n  7   3    0\n",
        "Title,,\n,,\n0, 1.5, 1200\n2, 0, -0.25\n7, 3, 0\n",
        ",2019,2020,2021\nNew York,0,1.5,1200\nOslo,2,0,-0.25\nRome,7,3,0\n",
    ],
)
def test_other_programs_forms(read, text):
    assert read(text) == ROWS


@pytest.mark.parametrize(
    "rows",
    [
        [[0, 1, 2], [3, 4, 5]],
        [[1, 2, 3], [9, 0, 4]],
        [[5], [0], [7]],
        [[4, 0, 1]],
        [[1.234, 5.678]],
    ],
)
def test_plain_numbers_are_never_taken_for_labels(read, rows):
    assert read("\n".join(",".join(map(str, row)) for row in rows)) == rows


@pytest.mark.parametrize(
    ("text", "cause", "options", "rows"),
    [
        ("1,2\n3,\n", "line 2, column 2 is empty", {"missing": 0}, [[1, 2], [3, 0]]),
        (",2\n3,4\n", "line 1, column 1 is empty", {"missing": 0}, [[0, 2], [3, 4]]),
        ("1,NA\n3,4\n", "line 1, column 2 is 'NA'", {"missing": 9}, [[1, 9], [3, 4]]),
        ("1,234\t5\n6\t7\n", "fraction or thousands", {"decimal": ","}, [[1.234, 5], [6, 7]]),
        ("1.234;5\n6;7\n", "fraction or thousands", {"decimal": "."}, [[1.234, 5], [6, 7]]),
        ("city,2019,2020\nOslo,5,1\n", "may name the columns", {"header": True}, [[5, 1]]),
        ("0,1,2\n0.5,0.0,7.0\n", "may name the columns", {"header": True}, [[0.5, 0, 7]]),
        (
            "1,7\n2,0\n3,0\n4,7\n5,1\n",
            "may number the rows",
            {"row_labels": True},
            [[7], [0], [0], [7], [1]],
        ),
        ("1,x\n3,4\n", "line 1, column 2 is 'x'", {"header": True}, [[3, 4]]),
    ],
)
def test_what_is_ambiguous_is_named_and_an_option_settles_it(read, text, cause, options, rows):
    with pytest.raises(ValueError, match=cause):
        read(text)
    assert read(text, **options) == rows


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2,3\n4,5\n6,7,8\n", "line 2 has 2 cells"),
        ("1,2\n3,4,5\n6,7\n", "line 2 has 3 cells"),
        ("1,5;2.5\n3;4\n", "another decimal mark"),
        ("a,1,5\nb,3,9\nTotal,4,14\n", "summary"),
        ("1,2\n3,40%\n", "'40%'"),
        ("just, words\n", "no numbers"),
    ],
)
def test_what_is_wrong_is_named(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(text)


def test_nan_is_kept_for_the_caller_to_mask(read):
    assert math.isnan(read("1,NaN\n2,3\n")[0][1])
