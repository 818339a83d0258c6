"""What a reader is asked for, and the checks that all readers share."""

from __future__ import annotations

import codecs
import gzip
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

LONGEST_SIDE = 10**8
DEFAULT_MAX_BYTES = 8 << 30
_GZIP = b"\x1f\x8b"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Refusal(ValueError):
    """A message that is ready for the user, but for the file's name."""


@dataclass(frozen=True)
class Request:
    path: Path
    key: str | None
    max_bytes: int

    def check_size(self, shape: Sequence[int], nbytes: float) -> None:
        """Call with what a header declares, before reading on."""
        sides = "×".join(map(str, shape))
        if not all(0 <= side <= LONGEST_SIDE for side in shape):
            raise Refusal(f"it declares a {sides} matrix, but no side may exceed {LONGEST_SIDE:,}.")
        if nbytes > self.max_bytes:
            raise Refusal(
                f"it declares {nbytes:,.0f} bytes ({sides}), above the limit of "
                f"{self.max_bytes:,}; if that is right, raise max_bytes."
            )

    def check_length(self, nbytes: int) -> None:
        """Call with what has been unpacked so far."""
        if nbytes > self.max_bytes:
            raise Refusal(f"it is longer than {self.max_bytes:,} bytes; raise max_bytes.")

    def choose(self, shapes: Mapping[str, Sequence[int]]) -> str:
        """The key asked for; or else the one matrix among these arrays, vectors coming last."""
        listed = ", ".join(f"{name} ({'×'.join(map(str, s))})" for name, s in shapes.items())
        listed = listed[:600] or "no numbers"
        if self.key is not None:
            if self.key not in shapes:
                raise Refusal(f"it has no {self.key!r}; it holds {listed}.")
            return self.key
        if "Problem.A" in shapes:  # SuiteSparse's; the rest describes it
            return "Problem.A"
        flat = [name for name, shape in shapes.items() if len(shape) == 2]
        found = (
            [name for name in flat if min(shapes[name]) > 1]
            or [name for name in flat if math.prod(shapes[name]) > 1]
            or flat
        )
        if not found:
            raise Refusal(f"it holds no matrix, only {listed}.")
        if len(found) > 1:
            raise Refusal(f"it holds several matrices; pass one as key: {listed}.")
        return found[0]

    def refuse_key(self) -> None:
        if self.key is not None:
            raise Refusal("it holds one matrix, which has no name; leave key out.")

    def text(self) -> str:
        """The file, gzipped or not, in any encoding and with any line ends, as text with \\n."""
        with self.path.open("rb") as raw:
            zipped = raw.read(2) == _GZIP
            raw.seek(0)
            source, content = gzip.GzipFile(fileobj=raw) if zipped else raw, bytearray()
            while piece := source.read(1 << 24):
                content += piece
                self.check_length(len(content))
        text = _decoded(content).lstrip("\ufeff").rstrip("\x1a")
        if "\0" in text:
            raise Refusal(
                "it is neither text nor a known format. These are read: .npy, .npz, .mtx, .mat, "
                ".pt, .safetensors, images, CSV and TSV."
            )
        return text.replace("\r\n", "\n").replace("\r", "\n")


def _decoded(content: bytearray) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    # Without a mark, UTF-16 shows by the zero beside each digit.
    for start, encoding in (1, "utf-16-le"), (0, "utf-16-be"):
        half = content[start:2000:2]
        if half.count(0) > len(half) / 2 > content[1 - start : 2000 : 2].count(0):
            return content.decode(encoding)
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:  # some code page; they all agree on numbers
        return content.decode("cp1252", errors="replace")
