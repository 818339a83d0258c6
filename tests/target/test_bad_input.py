import numpy as np
import pytest
import scipy.sparse as sp
import torch
from dense import planted_symmetric

import torch_relunmd as nmd


def ones_with(value, dtype=torch.float32):
    X = torch.ones(4, 5, dtype=dtype)
    X[2, 3] = value
    return X


@pytest.mark.parametrize("form", [lambda X: X, torch.Tensor.to_sparse_csc, sp.coo_array])
@pytest.mark.parametrize(
    ("value", "cause"),
    [(np.nan, "NaN"), (np.inf, "infinite"), (-np.inf, "infinite"), (-1, "negative")],
)
def test_a_bad_entry_is_refused_with_its_position_unless_masked(form, value, cause):
    X = ones_with(value)
    with pytest.raises(ValueError, match=rf"{cause}.*\(2, 3\)"):
        nmd.Target(form(X))
    assert nmd.Target(form(X), mask=X == 1).nnz == 19


@pytest.mark.parametrize(
    ("X", "error", "cause"),
    [
        (torch.ones(3, 3, dtype=torch.complex64), TypeError, "complex"),
        (sp.eye_array(3) * 1j, TypeError, "complex"),
        (np.array([["a"]]), TypeError, "dtype"),
        ([[1.0, 2.0]], TypeError, "not list"),
        (torch.ones(3), ValueError, "2 dimensions, but has 1"),
        (np.ones((2, 3, 4)), ValueError, "2 dimensions, but has 3"),
        (torch.ones(0, 3), ValueError, "empty"),
        (torch.ones(2, 2, device="meta"), ValueError, "meta device"),
        (np.full((2, 2), 1e300), ValueError, "float64"),
        (np.full((2, 2), 1e-300), ValueError, "float64"),
    ],
)
def test_what_is_no_real_matrix_is_refused(X, error, cause):
    with pytest.raises(error, match=cause):
        nmd.Target(X)


def test_a_corrupt_sparse_matrix_never_reaches_the_kernel():
    X = sp.csr_array(np.eye(3))
    X.indices[1] = 7
    Y = torch.sparse_coo_tensor([[0], [9]], [1.0], (3, 3), check_invariants=False)
    for matrix in X, Y:
        with pytest.raises(ValueError, match="corrupt"):
            nmd.Target(matrix)


@pytest.mark.parametrize(
    ("mask", "cause"),
    [
        (torch.ones(5, 4), "must match"),
        (torch.zeros(4, 5), "every entry as unknown"),
        (ones_with(0.5), r"another value at \(2, 3\)"),
    ],
)
def test_a_bad_mask_is_refused(mask, cause):
    with pytest.raises(ValueError, match=cause):
        nmd.Target(torch.ones(4, 5), mask=mask)


def test_half_precision_is_no_working_dtype():
    with pytest.raises(TypeError, match="half=True"):
        nmd.Target(torch.ones(2, 2), dtype=torch.float16)


def test_asymmetry_is_refused_with_the_largest_difference():
    X = planted_symmetric(10)[0]
    X[1, 2] += 0.1
    X[7, 3] += 0.25
    with pytest.raises(ValueError, match=r"0\.25, at \(3, 7\)"):
        nmd.decompose(X, 2, symmetric=True)


def test_rounding_noise_is_no_asymmetry():
    X = planted_symmetric(10)[0].float()
    noisy = X * (1 + 2e-7 * torch.ones(10, 10).triu())
    assert not torch.equal(noisy, noisy.T)
    assert nmd.decompose(noisy, 3, symmetric=True).error < 1e-3


def test_a_symmetric_model_needs_a_square_matrix_and_a_symmetric_mask():
    with pytest.raises(ValueError, match="square"):
        nmd.decompose(torch.ones(4, 5), 2, symmetric=True)
    with pytest.raises(ValueError, match="symmetric mask"):
        nmd.decompose(torch.ones(4, 4), 2, symmetric=True, mask=torch.ones(4, 4).triu())
