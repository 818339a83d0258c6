"""What a column's name says about its content. Detection weighs this with the content itself."""

from __future__ import annotations

import re


def _vocabulary(words: str) -> frozenset[str]:
    return frozenset(words.split())


_IDS = _vocabulary("id ids uid iid uuid pmid")
_INDICES = _vocabulary("idx index key")
_THINGS = _vocabulary("""
    account accession actor article asin author barcode book business cell client context customer
    doc document drug entrez feature film fips game gene isbn item locus member movie node otu asv
    page paper participant patient peak person player probe product protein reader respondent
    sample shop site sku song species station store student subject tag tax taxon term token track
    transcript user vertex word artist zip zipcode postcode ensembl probeset
""")
_AXES = _vocabulary("""
    age category city class compound concentration condition country date day dose frequency group
    hour hours label measure metabolite minute month name region series state symbol time timepoint
    variable wavelength week year plot strain treatment well
""")
_COUNTERS = _vocabulary("# no nr num number")
_VALUES = _vocabulary("""
    abundance amount clicks cnt count counts data expr expression freq frequency hits n occurrences
    playcount plays qty quantity rating ratings reads score sign similarity stars strength tf tfidf
    umi umis v val value values views visits w weight weights x
""")
_JUDGEMENTS = _vocabulary("rating ratings score stars similarity sign")
_TIMES = _vocabulary("timestamp time ts date datetime unixts unixtime epoch")
_ENDS = [
    (_vocabulary(one), _vocabulary(other))
    for one, other in (
        ("source src from origin start tail head", "target dst dest to destination end head tail"),
        ("follower citing sender parent u", "followee followed cited receiver recipient child v"),
    )
]
_POSITIONS = [(_vocabulary("row rows i r"), _vocabulary("col cols column columns j c"))]
_PROSE = re.compile(r"(?i)[=:]|\.$|\b(?:an|and|are|by|for|in|is|my|of|on|the|this|with)(?: |$)")
_NUMBERED = re.compile(r"(.{2,}?)[\W_]*(?:[012]|(?<=[\W_])[abij]|(?<=[a-z])[AB])")


def is_id(name: str) -> bool:
    """Such as "id", "gene_id", "userId", "geneid" and "#OTU ID", but not "acid"."""
    *before, last = _words(name)
    if last in _INDICES:
        return bool(before) and before[-1] in _THINGS
    return last in _IDS or before[:1] == ["id"] or (last.endswith("id") and last[:-2] in _THINGS)


def is_key(name: str) -> bool:
    """Whether it names things that are told apart, not measured."""
    words = _words(name)
    return is_id(name) or (words[0] in _THINGS and words[1:] in ([], ["name"], ["code"], ["no"]))


def is_heading(name: str) -> bool:
    """Whether it could stand above a column of labels, unlike a label such as "sample 1"."""
    first, *rest = _words(name)
    is_numbered = any(len(word) < 2 or not word.isalpha() for word in rest)
    known = {first, first.removesuffix("s")} & (_THINGS | _AXES | _INDICES)
    return is_key(name) or (bool(known) and not is_numbered)


def is_counter(name: str) -> bool:
    return name.lower().rstrip(".") in _COUNTERS


def is_index(name: str) -> bool:
    return name.lower() in _INDICES or name.lower() == "row"


def is_unnamed(name: str) -> bool:
    """Whether it is what pandas or R puts above a table's index."""
    return name.lower() in ("", "unnamed: 0", "row.names", "rownames")


def is_value(name: str) -> bool:
    return _words(name)[-1] in _VALUES


def is_judgement(name: str) -> bool:
    """Whether it names values that make no sense added up."""
    return _words(name)[-1] in _JUDGEMENTS


def is_time(name: str) -> bool:
    words = _words(name)
    return words[-1] in _TIMES or words[1:] == ["at"]


def are_ends(one: str, other: str) -> bool:
    """Whether they name the two ends of an edge: "source" and "target", or "node1" and "node2"."""
    if _leads(one, other, _ENDS) or _leads(other, one, _ENDS):
        return True
    stem = shared_stem(one, other)
    return stem is not None and (is_id(stem) or stem.lower() in ("node", "vertex"))


def are_reversed(one: str, other: str) -> bool:
    """Whether ``one`` names where an edge ends, or the column of a position."""
    return _leads(other, one, _ENDS + _POSITIONS) and not _leads(one, other, _ENDS)


def is_vague(name: str) -> bool:
    """Whether it names an end or a position, but is as common above measurements."""
    return len(word := _words(name)[0]) == 1 or word in ("start", "end", "head", "tail")


def are_of_one_thing(one: str, other: str) -> bool:
    """Such as "gene_id" and "gene_name", or "id" and "gene"."""
    first, second = _words(one)[0], _words(other)[0]
    return first == second or "id" in (first, second)


def are_positions(one: str, other: str) -> bool:
    return _leads(one, other, _POSITIONS) or _leads(other, one, _POSITIONS)


def shared_stem(one: str, other: str) -> str | None:
    """What is left of names such as "protein1" and "protein2", or "gene_a" and "gene_b"."""
    first, second = (_NUMBERED.fullmatch(name) for name in (one, other))
    return first[1] if first and second and first[1] == second[1] else None


def in_remark(remark: str, delimiter: str, width: int) -> list[str]:
    """Its words, if it has a name for each column, as ``numpy.savetxt`` writes them."""
    line = remark.lstrip("#% \t").strip()
    names = [name.strip(' "') for name in line.split(delimiter)]
    if delimiter == " " or len(names) != width:
        names = [] if _PROSE.search(line) else line.replace(",", " ").split()
    is_header = len(names) == width > 1 and all(any(map(str.isalpha, name)) for name in names)
    return names if is_header else []


def _leads(one: str, other: str, pairs: list[tuple[frozenset[str], frozenset[str]]]) -> bool:
    first, second = (_words(name)[0].removesuffix("nodeid") for name in (one, other))
    return first != second and any(first in tails and second in heads for tails, heads in pairs)


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[^\W_]+", spaced.lower()) or [""]
