import dense
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_relunmd.linalg import Reading, dot, dots, new_vector


@given(length=st.sampled_from([0, 1, 67, 2**18, 2**18 + 1]), count=st.integers(1, 4))
def test_dots_equal_the_product(length, count):
    rows = dense.gaussian(count, length).round()  # whole numbers add up exactly
    assert torch.equal(dots(rows.float(), rows[0].float()).double(), rows @ rows[0])


def test_a_long_sum_stays_accurate():
    vector = torch.full((2**25,), 0.7)
    assert float(dot(vector, vector)) == pytest.approx(0.49 * 2**25, rel=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_long_vector_is_aligned_and_zero(dtype):
    vector = new_vector(torch.ones(1, dtype=dtype), 2**20 + 3, zeros=True)
    assert (vector.data_ptr() % 64, vector.dtype, len(vector)) == (0, dtype, 2**20 + 3)
    assert not vector.any()


def test_readings_that_travel_together_keep_their_own_numbers():
    numbers = [torch.tensor([1.0, 2.0]), torch.tensor([0.1], dtype=torch.float64), torch.ones(3)]
    first, second, third = map(Reading, numbers)
    assert second.values() == [0.1]
    numbers[0].zero_()  # it has been read already
    assert (first.values(), third.values()) == ([1, 2], [1, 1, 1])
