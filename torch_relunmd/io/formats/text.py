"""A file's text, whatever its compression, encoding and line ends, as UTF-8 with \\n."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from dataclasses import replace
from importlib import import_module
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import IO

from .foreign import refuse_foreign
from .request import Refusal, Request

_COMPRESSIONS = {
    "gzip": re.compile(rb"\x1f\x8b"),
    "bz2": re.compile(rb"BZh[1-9](?:1AY&SY|\x17rE8P)"),
    "lzma": re.compile(rb"\xfd7zXZ\0"),
}
PACKED_SUFFIXES = ".gz", ".bz2", ".xz"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PIECE = 1 << 22
# Past so many times its own size, a file is measured to its end before more of it is kept.
_SUSPICIOUS_GROWTH = 200
_REMARKS = re.compile(rb"(?:[ \t]*+(?:[#%][^\n]*+)?\n)*+")


def plain_name(path: Path) -> str:
    """The file's name without the ending of its compression."""
    return path.stem if path.suffix.lower() in PACKED_SUFFIXES else path.name


def read_text(request: Request) -> bytes:
    """The whole text. It ends with a line end."""
    text = _unpacked(request)
    encoding = _wide_encoding(text)
    if encoding is not None:
        text = text.decode(encoding).encode()
    _refuse_binary(text)
    if not text.isascii():
        try:
            text.decode()
        except UnicodeDecodeError:  # some code page; they all agree on numbers
            text = text.decode("cp1252", errors="replace").encode()
        text = text.replace(codecs.BOM_UTF8, b"")  # joined files have one each
    if b"\r" in text:
        text = re.sub(rb"\r+\n", b"\n", text) if b"\r\r\n" in text else text
        text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    text = text.rstrip(b"\x1a")
    if not text or text.isspace():
        raise Refusal("it is empty.")
    return text if text.endswith(b"\n") else text + b"\n"


def lines_from(text: bytes, start: int = 0) -> Iterator[str]:
    """The lines from that byte on, with their ends, without a copy of the whole."""
    stream = BytesIO(text)
    stream.seek(start)
    return map(bytes.decode, stream)


def after_remarks(text: bytes, start: int = 0) -> int:
    """Where the first line begins that is neither blank nor a remark with # or %."""
    skipped = _REMARKS.match(text, start)
    return skipped.end() if skipped else start


def after_lines(text: bytes, start: int, count: int) -> int:
    return start + sum(len(line.encode()) for line in islice(lines_from(text, start), count))


def file_beside(request: Request, *names: str) -> Path | None:
    """The first of these files that lies in the same folder, compressed or not."""
    paths = (request.path.parent / (name + end) for name in names for end in ("", *PACKED_SUFFIXES))
    return next((path for path in paths if path.is_file()), None)


def labels_in(request: Request, path: Path | None, count: int) -> list[str] | None:
    """The first field of each line of a file that accompanies the matrix."""
    if path is None:
        return None
    try:
        lines = read_text(replace(request, path=path, notes=[])).decode().rstrip("\n").split("\n")
    except Refusal as refusal:
        raise Refusal(f"its labels are in {path.name}, but {refusal}") from None
    if len(lines) != count:
        raise Refusal(
            f"{path.name} has {len(lines):,} labels, but the matrix needs {count:,}; mend that "
            "file, or move it away."
        )
    request.notes.append(f"labels come from {path.name}")
    return [line.partition("\t")[0].strip() for line in lines]


def _unpacked(request: Request) -> bytes:
    size = request.path.stat().st_size
    with request.path.open("rb") as file:
        start = file.peek(16)
        module = next((name for name, mark in _COMPRESSIONS.items() if mark.match(start)), None)
        if module is None:
            request.check_length(size)
            return file.read()
    content, measured = BytesIO(), False
    with import_module(module).open(request.path) as file:
        for piece in _pieces(request, file):
            if not content.tell() and _wide_encoding(piece) is None:
                _refuse_binary(piece)
            content.write(piece)
            if not measured and content.tell() > max(16 * _PIECE, _SUSPICIOUS_GROWTH * size):
                with import_module(module).open(request.path) as again:
                    measured = all(_pieces(request, again))
    return content.getvalue()


def _pieces(request: Request, file: IO[bytes]) -> Iterator[bytes]:
    length = 0
    while piece := file.read(min(_PIECE, request.max_bytes + 1 - length)):
        length += len(piece)
        request.check_length(length)
        yield piece


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero beside each digit.
    for start, encoding in (1, "utf-16-le"), (0, "utf-16-be"):
        half = content[start:2000:2]
        if half.count(0) > len(half) / 2 > content[1 - start : 2000 : 2].count(0):
            return encoding
    return None


def _refuse_binary(content: bytes) -> None:
    if content[257:262] == b"ustar" and b"\0" in content:
        raise Refusal("it is a tar archive; unpack it, and read the file or folder inside.")
    if b"\0" in content:
        refuse_foreign(content)
        raise Refusal(
            "it is neither text nor a known format (docs/reading.md lists them). Only text is read "
            "through gzip, bzip2 or xz, so unpack any other compressed file first."
        )
