import dense
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_relunmd.linalg import added, combination, dots

VECTORS = {
    "length": st.sampled_from([0, 1, 15, 64, 67, 2047, 2049, 70_001]),
    "count": st.integers(1, 9),
    "dtype": st.sampled_from([torch.float32, torch.float64]),
}


@given(**VECTORS)
def test_dots_equal_the_gram_matrix(variant, length, count, dtype):
    rows = dense.gaussian(count, length).mul(3).round().to(dtype)  # whole numbers add up exactly
    assert dots([(a, b) for a in rows for b in rows]) == (rows @ rows.T).flatten().tolist()


@given(**VECTORS)
def test_a_combination_equals_the_product(variant, length, count, dtype):
    rows, weights = dense.gaussian(count, length), dense.gaussian(count, seed=1)
    assert_close(combination(list(rows.to(dtype)), weights.tolist()), (weights @ rows).to(dtype))


def test_strided_and_half_precision_vectors_are_right(variant):
    ones = torch.ones(64, dtype=torch.bfloat16)
    assert dots([(ones, ones)]) == [64]
    even, odd = torch.arange(6.0).view(3, 2).T
    assert dots([(even, odd)]) == [26]
    assert combination([even, odd], [-1.0, 1.0]).tolist() == [1, 1, 1]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_sum_of_long_vectors_is_right_and_aligned(dtype):
    a = torch.arange(2**20 + 3, dtype=dtype)
    difference = added(3 * a, a, -1)
    assert_close(difference, 2 * a)
    assert difference.data_ptr() % 64 == 0


def test_unequal_lengths_are_an_error(variant):
    with pytest.raises(RuntimeError, match="size"):
        dots([(torch.ones(100), torch.ones(3))])
    with pytest.raises(RuntimeError, match="size"):
        combination([torch.ones(100), torch.ones(3)], [1.0, 1.0])
    with pytest.raises(ValueError, match="as many weights"):
        combination([torch.ones(3)], [1.0, 1.0])
