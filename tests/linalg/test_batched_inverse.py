import dense
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_relunmd.linalg import invert_each


@given(
    count=st.sampled_from([0, 1, 5, 17, 300]),
    rank=st.integers(1, 40),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_an_inverse_solves_each_system(variant, count, rank, dtype):
    roots, rows = dense.gaussian(count, rank, rank), dense.gaussian(count, rank, seed=1)
    matrices = roots @ roots.mT / rank + torch.eye(rank)
    found = (rows.to(dtype)[:, None] @ invert_each(matrices.to(dtype, copy=True)))[:, 0]
    assert_close(found, torch.linalg.solve(matrices, rows[..., None])[..., 0].to(dtype))
