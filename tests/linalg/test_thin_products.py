import dense
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_relunmd.linalg import gram, thin_product, thin_products


@given(
    rows=st.sampled_from([1, 5, 47, 49, 100, 1001]),
    widths=st.tuples(st.integers(1, 70), st.integers(1, 70)),
    by_columns=st.booleans(),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_thin_products_equal_torch(variant, monkeypatch, rows, widths, by_columns, dtype):
    monkeypatch.setattr(thin_products, "_LEAST_WORK", 0)
    # Small whole numbers multiply exactly, in any order.
    A, B, small = (
        dense.gaussian(*shape, seed=seed).mul(3).round().to(dtype)
        for seed, shape in enumerate([(rows, widths[0]), (rows, widths[1]), widths])
    )
    if by_columns:
        A, small = A.T.contiguous().T, small.T.contiguous().T
    assert_close(thin_product(A, small), A @ small, rtol=0, atol=0)
    assert_close(gram(A, B), A.T @ B, rtol=0, atol=0)
    assert_close(gram(A), A.T @ A, rtol=0, atol=0)


def test_shapes_that_do_not_match_are_an_error(variant):
    A = torch.ones(5000, 30)
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        thin_product(A, torch.ones(29, 30))
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        gram(A, A[1:])
