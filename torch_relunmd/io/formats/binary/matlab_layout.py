"""Check the layout of variables in a MATLAB file of v5 to v7.

SciPy's compiled reader trusts each element's type and each cell array's size, so one damaged byte
can crash or stall the process. This walks the elements in the order in which SciPy will.
"""

from __future__ import annotations

import math
import os
import struct
import zlib
from collections.abc import Sequence

from ..request import Request

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_COMPLEX = 0x800
# Blank text and structs without fields have a size, but take no bytes.
_FREE_ENTRIES, _DEEPEST = 1 << 16, 100


def check_layout(request: Request, wanted: Sequence[bool]) -> None:
    """Raise an error unless SciPy can safely read each variable, in file order, that is wanted."""
    with request.path.open("rb") as file:
        order = "<" if file.read(_HEADER_BYTES).endswith(b"IM") else ">"
        for is_wanted in wanted:
            tag = file.read(8)
            kind, size = struct.unpack(f"{order}II", tag)
            if not is_wanted:
                file.seek(size, os.SEEK_CUR)
                continue
            content = file.read(min(size, request.path.stat().st_size))
            if kind == _COMPRESSED:
                content = zlib.decompressobj().decompress(content, request.max_bytes + 1)
            else:
                content = tag + content
            request.check_length(len(content))
            _Elements(memoryview(content), order).matrix(0)


class _Elements:
    def __init__(self, content: memoryview, order: str) -> None:
        self._content, self._order, self._place = content, order, 0

    def matrix(self, depth: int) -> None:
        kind, size = self._two_words()
        if kind != _MATRIX or depth > _DEEPEST:
            raise ValueError(f"an array was expected, but an element has type {kind}")
        if size:
            for _ in range(self._own_parts()):
                self.matrix(depth + 1)

    def _own_parts(self) -> int:
        """Pass an array's own elements, and say how many arrays follow within it."""
        self._two_words()
        flags, _ = self._two_words()
        kind = flags & 0xFF
        sides, _name = self._plain(), self._plain()
        if kind == _OPAQUE:  # has three names, and no sides
            self._plain()
        if kind in (_FUNCTION, _OPAQUE):
            return 1
        if len(sides) < 4:
            raise ValueError("an array has no shape")
        count = math.prod(struct.unpack(f"{self._order}{len(sides) // 4}I", sides))
        if kind != _SPARSE and count > len(self._content) + _FREE_ENTRIES:
            raise ValueError(f"an array declares {count:,} entries, but holds fewer")
        if kind == _CELL:
            return count
        if kind == _OBJECT:
            self._plain()  # its class
        if kind in (_STRUCT, _OBJECT):
            (name_length,) = struct.unpack(f"{self._order}I", self._plain())
            return count * (len(self._plain()) // max(name_length, 1))
        for _ in range((3 if kind == _SPARSE else 1) + bool(flags & _COMPLEX)):
            self._plain()
        return 0

    def _plain(self) -> memoryview:
        kind, size = self._two_words()
        if kind >> 16:  # up to four bytes lie in the tag itself
            kind, size, start = kind & 0xFFFF, kind >> 16, self._place - 4
        else:
            start = self._place
            self._place += size + -size % 8
        if kind not in _PLAIN_TYPES or start + size > len(self._content):
            raise ValueError(f"an element declares {size:,} bytes of type {kind}")
        return self._content[start : start + size]

    def _two_words(self) -> tuple[int, int]:
        self._place += 8
        return struct.unpack_from(f"{self._order}II", self._content, self._place - 8)
