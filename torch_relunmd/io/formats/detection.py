"""Decide a file's format, and call its reader.

The evidence is weighed in this order: the user's word, a mark that the format's makers put in the
file, the file's ending, and last the look of its lines. Where that allows two readings, it asks.
"""

from __future__ import annotations

import re
import zipfile
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from pathlib import Path

from . import headings
from .binary import arrays, images, matlab, single_cell, tensors
from .foreign import refuse_foreign
from .lists import edges, evidence, labelled, market, octave, rowwise
from .lists.sketch import Sketch, sketch_of
from .request import Found, Refusal, Request
from .tables import delimited, workbook
from .tables.numbers import is_whole
from .text import after_remarks, lines_from, plain_name, read_text

# Each format's name, what it is called in a report, and its reader.
_OF_FILES: dict[str, tuple[str, Callable[[Request], Found]]] = {
    "npy": ("a NumPy array", arrays.read_npy),
    "npz": ("a NumPy or SciPy archive", arrays.read_npz),
    "matlab": ("a MATLAB file", matlab.read_mat),
    "torch": ("a PyTorch file", tensors.read_torch),
    "safetensors": ("a safetensors file", tensors.read_safetensors),
    "image": ("an image's grey levels", images.read_image),
    "10x": ("10x counts, features by barcodes", single_cell.read_tenx),
    "h5ad": ("AnnData, cells by genes", single_cell.read_h5ad),
    "hdf5": ("an HDF5 dataset", single_cell.read_hdf5),
}
_OF_TEXT: dict[str, tuple[str, Callable[[Request, bytes], Found]]] = {
    "table": ("a table", delimited.read_table),
    "gct": ("a GCT table", delimited.read_gct),
    "long": ("a long table of labelled entries", labelled.read_long),
    "edges": ("an edge list", edges.read_edges),
    "triplets": ("a list of triplets", edges.read_triplets),
    "konect": ("a KONECT edge list", edges.read_konect),
    "market": ("a Matrix Market file", market.read_market),
    "uci": ("a UCI bag of words", market.read_uci),
    "octave": ("an Octave text file", octave.read_octave),
    "svmlight": ("an svmlight file", rowwise.read_svmlight),
    "cluto": ("a CLUTO matrix", rowwise.read_cluto),
}
FORMATS = (*_OF_TEXT, "xlsx", *_OF_FILES)

_BY_START = {
    b"\x93NUMPY": "npy",
    b"MATLAB 5.0 MAT": "matlab",
    b"MATLAB 7.3 MAT": "matlab",
    b"\x89PNG": "image",
    b"\xff\xd8\xff": "image",
}
_ENDINGS = {
    "npy": ".npy",
    "npz": ".npz",
    "torch": ".pt .pth",
    "safetensors": ".safetensors",
    "image": ".png .jpg .jpeg .bmp .gif .tif .tiff .webp .pgm .ppm .pbm",
    "market": ".mtx",
    "gct": ".gct",
    "svmlight": ".svm .svmlight .libsvm",
    "edges": ".edges .edgelist .edge .el .wel .ncol",
}
_BY_ENDING = {ending: name for name, endings in _ENDINGS.items() for ending in endings.split()}
_GCT = re.compile(rb'\s*"?#1\.[23]"?[ \t,;]*\n')
_SVMLIGHT = re.compile(r"\s*+(?:[^\s:]++(?!:))?\s*+(?:qid:\d++\s*+)?(?:\d++:[-+.\w]++\s*+)*+")
_OF_A_GRAPH = re.compile(r"edge[ _-]?list|\b(?:un)?directed\b|\d edges\b|\bedges\s*[:=]\s*\d", re.I)
_OF_A_MATRIX = re.compile(r"(?is)\A(?!.*fromnodeid).*(?:adjacency|weight|distance) matrix")
_FIRST_LINES = 50


def read(request: Request) -> tuple[str, str, Found]:
    """The format's name, the same in words, and the content."""
    kind = request.format if request.format in (*_OF_FILES, "xlsx") else _binary_format(request)
    if kind in _OF_FILES and request.format not in _OF_TEXT:
        return kind, _OF_FILES[kind][0], _OF_FILES[kind][1](request)
    if kind == "xlsx":
        text, wanted = workbook.sheet_text(request), request.format
        request = replace(
            request, key=None, delimiter="\t", format=None if wanted == kind else wanted
        )
    elif request.path.is_dir():
        raise Refusal("it is a folder, which only format='10x' reads.")
    else:
        text = read_text(request)
        if request.format is None:
            refuse_foreign(text, _ending(request))
    name = request.format or _marked_format(request, text) or _format_by_look(request, text)
    return name, _OF_TEXT[name][0], _OF_TEXT[name][1](request, text)


def _binary_format(request: Request) -> str | None:
    if request.path.is_dir() or single_cell.tenx_label_files(request):
        return "10x"
    with request.path.open("rb") as file:
        start = file.read(128)
    if not start:
        raise Refusal("it is empty.")
    if start.startswith(b"PK\x03\x04"):
        return _zipped_format(request)
    if start.startswith(b"\x89HDF"):
        return single_cell.hdf5_format(request)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise Refusal(
            "it is an old or encrypted Excel workbook; save it as plain .xlsx, or as CSV."
        )
    for mark, name in _BY_START.items():
        if start.startswith(mark):
            return name
    ending = request.path.suffix.lower()
    if ending == ".mat" and b"\0" in start and not re.match(rb"\xff\xfe|\xfe\xff", start):
        return "matlab"  # version 4 has no mark; CLUTO and Octave give text the same ending
    return found if (found := _BY_ENDING.get(ending)) in _OF_FILES else None


def _zipped_format(request: Request) -> str:
    with zipfile.ZipFile(request.path) as archive:
        names = archive.namelist()
    endings = {Path(name).suffix for name in names}
    if "xl/workbook.xml" in names:
        return "xlsx"
    if not endings & {".pkl", ".npy"}:
        raise Refusal(
            "it is an archive, or a workbook other than .xlsx; unpack it, or save it as CSV."
        )
    return "torch" if ".pkl" in endings else "npz"


def _marked_format(request: Request, text: bytes) -> str | None:
    """By a banner or the makers' remarks, or else by the file's ending."""
    top = text[: after_remarks(text)]
    if market.BANNER.match(top):
        return "market"
    if _GCT.match(text):
        return "gct"
    if octave.VARIABLE.search(b"\n" + top):
        return "octave"
    if edges.KONECT.match(top.decode()):
        return "konect"
    if edges.SNAP.search(top.decode()) and not _OF_A_MATRIX.search(top.decode()):
        return "edges"
    by_ending = _BY_ENDING.get(_ending(request))
    return by_ending if by_ending in _OF_TEXT else None


def _format_by_look(request: Request, text: bytes) -> str:
    if request.columns is not None:
        return "long"
    if request.row_labels is not None:
        return "table"
    start = after_remarks(text)
    lines = list(islice(lines_from(text, start), _FIRST_LINES))
    bare = [own for line in lines if (own := line.partition("#")[0].strip())]
    sound = [line for line in bare if _SVMLIGHT.fullmatch(line)]
    if any(":" in line for line in sound) and 2 * len(sound) >= len(bare):
        return "svmlight"
    if request.header is None and (sized := _sized_format(request, text, start, lines)):
        return sized
    sketch = sketch_of(request, text)
    return "table" if sketch is None else _list_format(sketch)


def _sized_format(request: Request, text: bytes, start: int, lines: list[str]) -> str | None:
    """Formats that open with their sizes. No table has first lines of another length."""
    rows = [cells for line in lines if (cells := line.split())]
    if len(rows) < 2 or not all(map(is_whole, rows[0])) or max(map(len, rows[0])) > 30:
        return None
    sizes, widths = [int(cell) for cell in rows[0]], [len(cells) for cells in rows[1:]]
    if len(sizes) == 1 and widths[:2] == [1, 1] and set(widths[2:]) == {3}:
        return "uci"
    is_cluto = _ending(request) in (".mat", ".cluto")
    if _ending(request) == ".graph" and len(sizes) < 3 and widths != [2] * len(widths):
        return "cluto"
    if len(sizes) not in (2, 3):
        return None
    count = text.count(b"\n", start, len(text.rstrip()))  # of the lines after the first
    if len(sizes) == 2:
        is_dense = set(widths) == {sizes[1]} and (count == sizes[0] or is_cluto)
        return "cluto" if is_dense and (is_cluto or sizes[1] != 2) else None
    if not all(is_whole(cells[0]) for cells in rows[1:]):
        return None
    if is_cluto and set(widths) != {3}:
        return "cluto"
    if not any(width % 2 for width in widths):
        if set(widths) != {2} and count <= sizes[0]:
            return "cluto"
        if count in (sizes[0], sizes[2]):
            raise Refusal(
                "it may be Matrix Market without its banner, or CLUTO's sparse rows; pass "
                "format='market' or format='cluto'."
            )
    elif set(widths) == {3} and count == sizes[2] > 2 and _lie_within(rows[1:], sizes):
        raise Refusal(
            "it may be a table of 3 columns, or Matrix Market without its banner, since its first "
            "line counts the others; pass format='table' or format='market'."
        )
    return None


def _lie_within(rows: list[list[str]], sizes: list[int]) -> bool:
    places = {(cells[0], cells[1]) for cells in rows}
    return len(places) == len(rows) and all(
        is_whole(j) and int(i) <= sizes[0] and int(j) <= sizes[1] for i, j in places
    )


def _list_format(sketch: Sketch) -> str:
    """A table, or a list by how its ids are meant."""
    if sketch.maker is not None:
        return "long" if sketch.maker == "MovieLens" else "edges"
    row, column, value, spare = sketch.roles
    has_ids = evidence.are_ids(sketch.cells(row) + sketch.cells(column))
    verdict = evidence.verdict(sketch)
    is_graph = _OF_A_GRAPH.search(sketch.remarks) and not _OF_A_MATRIX.search(sketch.remarks)
    if is_graph and not spare and (has_ids or sketch.holds_text(column)):
        return "edges"
    if verdict == "either":
        ways = "format='long' if its rows and columns are labels"
        if has_ids:
            ways += ", format='edges' for a graph, or format='triplets' for positions"
        parts = "a row and a column" if value is None else "a row, a column and a value"
        picked = " (columns= says which to use)" if spare else ""
        raise Refusal(
            f"it may be a table of {sketch.listing.width} columns, or a list with {parts} on "
            f"each line{picked}. For the table, pass format='table'; for the list, {ways}."
        )
    if verdict == "table":
        return "table"
    names = sketch.name(row), sketch.name(column)
    if headings.are_ends(*names):
        return "edges"
    return "triplets" if has_ids and headings.are_positions(*names) else "long"


def _ending(request: Request) -> str:
    return Path(plain_name(request.path)).suffix.lower()
