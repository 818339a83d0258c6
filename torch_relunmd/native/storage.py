"""The structs of ``c/storage``, field for field, and the way to call its functions."""

from __future__ import annotations

from ctypes import POINTER, Structure, byref, c_int64, c_void_p
from typing import NoReturn

import torch

from .loader import Library
from .structs import Machine

_NO_MEMORY = 1
ROWS_PER_MARK, ENTRIES_PER_MARK = 64, 256
FORMATS = {torch.float32: 0, torch.bfloat16: 1, torch.float16: 2}


def _named(kind: type, names: str) -> tuple[tuple[str, type], ...]:
    return tuple((name, kind) for name in names.split())


class Coded(Structure):
    _fields_ = (
        *_named(c_void_p, "codes widths levels column_scales groups origins scale marks"),
        *_named(c_int64, "rows columns width group code_bytes tables scales scale_format exponent"),
    )


class Gaps(Structure):
    _fields_ = (
        *_named(c_void_p, "widths buckets ranks"),
        *_named(c_int64, "bucket_count bucket_bytes rank_bytes next bucket_bit rank_bit"),
        *_named(c_int64, "stop room found"),
        ("out", c_void_p),
    )


class Decoding(Structure):
    _fields_ = (
        ("coded", POINTER(Coded)),
        ("rows", c_void_p),
        *_named(c_int64, "first_row count first_column columns"),
        ("out", c_void_p),
    )


class Packed(Structure):
    _fields_ = (
        *_named(POINTER(Coded), "W H grid values"),
        ("gaps", POINTER(Gaps)),
        ("marks", c_void_p),
        *_named(c_int64, "rows columns entries"),
    )


class PackedProduct(Structure):
    _fields_ = (*_named(c_void_p, "matrix x out"), ("tokens", c_int64), ("index", c_void_p))


def call(library: Library, name: str, job: Structure) -> None:
    machine = Machine(library.parallel, torch.get_num_threads(), library.instructions, False)
    status = getattr(library.functions, name)(byref(machine), byref(job))
    if status == _NO_MEMORY:
        raise MemoryError("The CPU kernel ran out of memory while it read a packed matrix.")
    if status:
        refuse_damage()


def refuse_damage() -> NoReturn:
    raise ValueError(
        "This packed matrix is damaged: its codes do not match its layout. Its integer "
        "tensors must not be changed; load it again."
    )
