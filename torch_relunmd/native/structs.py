"""The structs of ``c/job.h``, field for field."""

from __future__ import annotations

from ctypes import CFUNCTYPE, POINTER, Structure, c_double, c_int64, c_void_p

from torch import Tensor


class View(Structure):
    _fields_ = (
        ("data", c_void_p),
        ("rows", c_int64),
        ("columns", c_int64),
        ("row_stride", c_int64),
        ("column_stride", c_int64),
    )


class Rows(Structure):
    _fields_ = tuple((name, c_void_p) for name in ("row_starts", "columns", "values", "weights"))


class Machine(Structure):
    _fields_ = (
        ("parallel", c_void_p),
        ("threads", c_int64),
        ("instructions", c_int64),
        ("is_double", c_int64),
        ("check", c_void_p),
        ("next_pause", c_double),
        ("raised", c_void_p * 3),
    )


class Objective(Structure):
    _fields_ = (
        *((name, c_int64) for name in ("is_signed", "loss")),
        *((name, c_double) for name in ("ceiling", "knee", "zero_weight")),
    )


class Entries(Structure):
    _fields_ = (
        ("nonzeros", Rows),
        ("mask", Rows),
        ("lists_known", c_int64),
        ("upper", c_int64),
        ("objective", Objective),
    )


class Shortlist(Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("starts", "stops", "columns")),
        *((name, c_void_p) for name in ("whole_rows", "whole_columns", "row_order")),
        ("whole_column_count", c_int64),
    )


class Screen(Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("W", "H", "row_offsets")),
        ("list", Shortlist),
        *((name, c_int64) for name in ("rows", "columns", "rank", "capacity", "upper")),
        ("offset", c_double),
        *((name, c_void_p) for name in ("fine_W", "fine_Ht")),
        ("fine_rank", c_int64),
        ("fine_offset", c_double),
        *((name, c_void_p) for name in ("bounds", "column_order")),
    )


class Pass(Structure):
    _fields_ = (
        *((name, View) for name in ("W", "H", "right", "left")),
        ("shortlist", c_void_p),
        *((name, c_void_p) for name in ("E_right", "left_E")),
        ("pattern", c_int64),
        *((name, c_double) for name in ("offset", "leak")),
        ("sums", c_double * 4),
    )


class Batch(Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("matrices", "rows", "result")),
        *((name, c_int64) for name in ("count", "rank")),
        ("damping", c_double),
    )


AddUp = CFUNCTYPE(None, POINTER(c_double), c_int64)


class Direction(Structure):
    _fields_ = (
        *((name, c_void_p) for name in ("S", "Y", "R_inverse", "diagonal", "gamma")),
        *((name, c_int64) for name in ("capacity", "seen", "waiting", "refit")),
        *((name, c_int64) for name in ("W_rows", "H_columns", "rank", "has_offset")),
        *((name, c_void_p) for name in ("blocks", "for_W", "for_H", "row_sizes")),
        *((name, c_void_p) for name in ("x", "gradient", "next_x", "before", "after")),
        ("add_up", c_void_p),
        *((name, c_double) for name in ("for_offset", "l2", "last_l2", "least")),
        *((name, c_double) for name in ("size", "offset", "half_slope")),
    )


class Product(Structure):
    _fields_ = (("A", View), ("B", View), ("result", c_void_p), ("transposed", c_int64))


def pointer(tensor: Tensor | None) -> int | None:
    return None if tensor is None else tensor.data_ptr()


def view(matrix: Tensor | None) -> View:
    return View() if matrix is None else View(matrix.data_ptr(), *matrix.shape, *matrix.stride())
