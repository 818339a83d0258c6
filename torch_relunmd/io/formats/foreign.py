"""Formats that are not read here. Each is named, with the line that does read it."""

from __future__ import annotations

import re

from .request import Refusal

_GRAPH = "networkx.to_scipy_sparse_array(networkx.{})".format
_ADJACENCY, _GRAPH6, _METIS = "an adjacency list", "in graph6 or sparse6", "a METIS graph"
_NETWORKX = rb"#.*\n# GMT .*\n#.*\n"
_FORMATS = {
    "a Pajek graph": (rb"(?i)(?:%.*|\*network.*|\s)*+\*vertices\s", _GRAPH("read_pajek(path)")),
    "a multiline adjacency list": (
        _NETWORKX + rb"(?:\S+ \d+\n)+\S+ \{",
        _GRAPH("read_multiline_adjlist(path)"),
    ),
    _ADJACENCY: (_NETWORKX, _GRAPH("read_adjlist(path)")),
    "GML": (rb"(?:Creator .*|Version .*|\s)*+graph\s*\[", _GRAPH("read_gml(path, 'id')")),
    "GraphML": (rb"(?s)<.*<graphml\b", _GRAPH("read_graphml(path)")),
    "GEXF": (rb"(?s)<.*<gexf\b", _GRAPH("read_gexf(path)")),
    "a LEDA graph": (rb"LEDA\.GRAPH", _GRAPH("read_leda(path)")),
    "a DOT graph": (rb"(?:strict )?(?:di)?graph\b.*\s*\{", _GRAPH("nx_pydot.read_dot(path)")),
    _GRAPH6: (rb">>(?:graph|sparse)6<<", "networkx.read_graph6(path) or read_sparse6(path)"),
    "a DIMACS graph": (rb"(?:c\b.*\n)*+p \w+ \d+ \d+\s+[ace]\s", "igraph.Graph.Read_DIMACS(path)"),
    _METIS: (rb"(?!)", "networkit.readGraph(path, networkit.Format.METIS)"),
    "a Harwell-Boeing matrix": (rb".*\n[ \d]+\n(?i:[rpic][surzh]a) +\d", "scipy.io.hb_read(path)"),
    "sparse ARFF": (rb"(?is)[%@].*\n@data\s+\{", "arff.load(open(path)), of liac-arff"),
    "JSON": (rb'\s*(?:\[\s*[\[{]|\{\s*"[^"\n]*"\s*:)', "pandas.read_json(path) or json.load"),
    "a web page": (rb"(?i)\s*<(?:!doctype html|html|table)\b", "pandas.read_html(path)"),
    "Parquet": (rb"PAR1\x15", "pandas.read_parquet(path)"),
    "Arrow": (rb"ARROW1\0|FEA1\0", "pandas.read_feather(path)"),
    "a Stata file": (rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0", "pandas.read_stata(path)"),
    "an SPSS file": (rb"\$FL[23]@", "pandas.read_spss(path)"),
    "an SQLite database": (rb"SQLite format 3\0", "pandas.read_sql(query, sqlite3.connect(path))"),
    "a file of R's": (rb"(?:RDX[23]\n)?X\n\0\0\0", "rdata.read_rds(path) or read_rda(path)"),
    "NetCDF": (rb"CDF[\x01\x02]", "scipy.io.netcdf_file(path)"),
    "a pickle": (rb"\x80[\x02-\x05]", "pandas.read_pickle(path), if you trust it to run code"),
}
_BY_ENDING = {".adjlist": _ADJACENCY, ".g6": _GRAPH6, ".s6": _GRAPH6, ".metis": _METIS}


def refuse_foreign(content: bytes, ending: str = "") -> None:
    start = content[: 1 << 16]
    marked = (name for name, (mark, _) in _FORMATS.items() if re.match(mark, start))
    if name := next(marked, _BY_ENDING.get(ending)):
        raise Refusal(
            f"it is {name}, which this library does not read; get its matrix with "
            f"{_FORMATS[name][1]}, and pass that on or save it as .npz."
        )
