import dense
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import softshrink
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd.kernels import Factors, residual_pass

_, W, H = dense.planted(60, 50, 3)
X = softshrink(W @ H, 1.5)


def test_every_view_is_the_soft_threshold():
    model = nmd.SignedNMD.from_factors(W, H, offset=-1.5)
    V = dense.gaussian(50, 2)
    assert_close(model(), X)
    assert_close(model.latent(), W @ H)
    assert_close(model.rows([5, 2]), X[[5, 2]])
    assert_close(model.entries([5, 2], [0, 7]), X[[5, 2], [0, 7]])
    assert_close(model @ V, X @ V)
    assert_close(model.to_sparse().to_dense(), X)
    assert model.error(X.flip(0)) == pytest.approx(dense.relative_error(X, X.flip(0)))


@given(seed=st.integers(0, 99), offset=st.floats(-2, -0.01), leak=st.sampled_from([0, 0.3, 1]))
def test_the_pass_gives_the_gradient_of_both_losses(seed, offset, leak):
    target = nmd.Target(X, mask=(known := dense.random_mask(60, 50, seed=seed)), signed=True)
    x = X / target.scale
    A, B = (factor.requires_grad_() for factor in dense.planted(60, 50, 2, seed + 1)[1:])
    tau = torch.tensor(-offset, dtype=torch.float64, requires_grad=True)
    theta = A @ B
    nearest = torch.where(x != 0, x + tau * x.sign(), theta.clamp(-tau, tau))
    latent = (theta - nearest)[known].square().sum()
    true = (theta - theta.clamp(-tau, tau) - x)[known].square().sum()
    wanted = torch.autograd.grad((leak * latent + (1 - leak) * true) / 2, (A, B, tau))
    with torch.no_grad():
        found = residual_pass(target)(
            Factors(A, B, offset), right=B.T, left=A.T, total=True, leak=leak
        )
    assert found[:3] == pytest.approx((latent.item(), true.item(), -wanted[2].item()))
    assert_close((found.right, found.left), wanted[:2])


@pytest.mark.parametrize("options", [{}, {"init": "svd"}, {"offset": -1.5}])
def test_a_planted_matrix_is_found(options):
    fit = nmd.decompose(X.to_sparse(), 3, signed=True, **options)
    assert dense.relative_error(fit.model(), X) < 1.1e-4
    assert fit.model.offset.item() == pytest.approx(-1.5, rel=1e-2)


def test_a_dense_matrix_is_fitted_as_well_as_by_its_svd():
    noise = dense.gaussian(40, 30)
    by_svd = dense.relative_error(dense.truncated_svd(noise, 4), noise)
    assert nmd.decompose(noise, 4, signed=True, max_iter=300).error < 1.001 * by_svd


def test_it_encodes_and_saves(tmp_path):
    model = nmd.SignedNMD.from_factors(W, H, offset=-1.5, learn_offset=True)
    assert dense.relative_error(softshrink(model.encode(X[:9]) @ H, 1.5), X[:9]) < 1e-4
    nmd.save(model, tmp_path / "model")
    assert torch.equal(nmd.load(tmp_path / "model")(), model())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "signed=True"),
        ({"signed": True, "symmetric": True}, "both signed and symmetric"),
        ({"signed": True, "offset": 1}, "at most 0"),
        ({"signed": True, "init": "sphere"}, "signed model"),
        ({"signed": True, "solver": "ebcd"}, "signed one ScaledLBFGS"),
    ],
)
def test_what_it_refuses(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        nmd.decompose(X, 3, **options)
