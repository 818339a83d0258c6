import dense
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_relunmd.linalg import invert_each, invert_triangles, outer_triangles, whitening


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


@given(count=st.sampled_from([1, 5, 17, 300]), rank=st.integers(1, 24))
def test_sums_of_triangles_invert_as_the_whole_matrices_do(variant, count, rank):
    rows, weights = dense.gaussian(50, rank), dense.gaussian(count, 50, seed=1).abs()
    found = rows.new_empty(count, rank, rank)
    invert_triangles(weights @ outer_triangles(rows), 0.01, found)
    whole = torch.einsum("kn,ni,nj->kij", weights, rows, rows)
    ridge = 0.01 * whole.diagonal(dim1=1, dim2=2).mean(1)
    assert_close(found, (whole + ridge[:, None, None] * torch.eye(rank).double()).inverse())


@given(rank=st.integers(1, 24))
def test_whitening_makes_columns_orthonormal(rank):
    rows = dense.gaussian(60, rank) * dense.gaussian(rank, seed=1).exp()
    white = rows @ whitening(rows.T @ rows)
    assert_close(white.T @ white, torch.eye(rank).double())
