"""What every back end of the residual pass is held to."""

import dense
import pytest
import torch
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd.kernels import Factors, residual_pass


@st.composite
def cases(draw, symmetric=False, longest=420):
    # Small integers make every sum exact, so both precisions must match to the last bit,
    # and they put many entries of Θ exactly at zero.
    sides = st.one_of(st.integers(1, 20), st.integers(1, longest))
    m, rank = draw(sides), draw(st.one_of(st.integers(1, 6), st.integers(1, 70)))
    n = m if symmetric else draw(sides)
    generator = torch.Generator().manual_seed(draw(st.integers(0, 1000)))

    def integers(*shape, low=-1):
        return torch.randint(low, 2, shape, generator=generator).double()

    def chosen(share):
        indices = torch.rand(m, n, generator=generator) < share
        return indices.triu() | indices.triu().T if symmetric else indices

    X = chosen(draw(st.sampled_from([0, 0.003, 0.1, 0.6, 1]))).double()
    known = draw(st.sampled_from([None, 0.05, 0.9]))
    if known is not None:
        known = chosen(known)
        known[0, 0] = True
    W = integers(m, rank)
    H = W.T if symmetric else draw(st.sampled_from([integers(rank, n), integers(n, rank).T]))
    widths = st.one_of(st.none(), st.just(rank), st.integers(1, 70))
    right, left = draw(widths), draw(widths)
    return {
        "X": X,
        "known": known,
        "theta": Factors(W, H, draw(st.sampled_from([0.0, 1.0, -2.0, -6.0, -100.0]))),
        "right": right and integers(n, right),
        "left": left and integers(m, left).T,
        "leak": draw(st.sampled_from([1.0, 0.0, 0.5])),
        "pattern": draw(st.booleans()),
        "dtype": draw(st.sampled_from([torch.float32, torch.float64])),
    }


def check(
    X,
    known,
    theta,
    right,
    left,
    leak,
    pattern,
    dtype,
    counted=None,
    target=None,
    device="cpu",
    **kind,
):
    target = target or nmd.Target(X, mask=known, dtype=dtype, device=device)
    assert target.scale == 1
    cast = lambda matrix: None if matrix is None else matrix.to(device, dtype)  # noqa: E731
    found = residual_pass(target, **kind)(
        Factors(cast(theta.W), cast(theta.H), theta.offset),
        right=cast(right),
        left=cast(left),
        total=True,
        leak=leak,
        pattern=pattern,
    )
    if counted is not None:
        known = counted if known is None else known & counted
    full = theta.W @ theta.H + theta.offset
    E = full - dense.project(full, X, known)
    E = torch.where(full > 0, E, leak * E)
    E = (E != 0).double() if pattern else E
    assert found.latent_loss == pytest.approx(dense.latent_loss(full, X, known).item(), rel=1e-5)
    assert found.true_loss == pytest.approx(dense.true_loss(full, X, known).item(), rel=1e-5)
    assert found.total == pytest.approx(E.sum().item(), rel=1e-5)
    if right is not None:
        assert torch.equal(found.right.cpu().double(), E @ right)
    if left is not None:
        assert torch.equal(found.left.cpu().double(), left @ E)


def ceiling_losses(theta, X, ceiling, known):
    """The latent and the true loss: Z is Θ moved into the interval that X allows."""
    low, high = X.where(X > 0, -torch.inf), X.where(ceiling > X, torch.inf)
    latent, true = theta - theta.clamp(low, high).detach(), theta.clamp(0, ceiling) - X
    return latent[known].square().sum(), true[known].square().sum()


def ceiling_cases(longest=230):
    return st.fixed_dictionaries(
        {
            "size": st.integers(2, longest),
            "seed": st.integers(0, 1000),
            "offset": st.sampled_from([0.37, -4.0]),
            "density": st.sampled_from([0.01, 0.6]),
            "share_known": st.sampled_from([0.1, 0.8, 1.0]),
            "leak": st.sampled_from([0.0, 0.3, 1.0]),
            "symmetric": st.booleans(),
        }
    )


def check_ceiling(size, seed, offset, density, share_known, leak, symmetric, device="cpu"):
    """Both losses, and their gradient by autograd."""
    W, H = dense.gaussian(size, 3, seed=seed), dense.gaussian(3, size, seed=seed + 1)
    X = dense.gaussian(size, size, seed=seed + 2).abs().clamp(max=0.7)
    X *= dense.random_mask(size, size, density, seed)
    known = dense.random_mask(size, size, share_known, seed + 1)
    X[0, 0], known[0, 0] = 0.7, True
    if symmetric:
        H, X, known = W.T, X.maximum(X.T), known | known.T
    theta = (W @ H + offset).requires_grad_()
    latent, true = ceiling_losses(theta, X, 0.7, known)
    (E,) = torch.autograd.grad((leak * latent + (1 - leak) * true) / 2, theta)
    W, H, E = W.to(device), H.to(device), E.to(device)
    sweep = residual_pass(
        nmd.Target(X, mask=known, device=device), symmetric=symmetric, ceiling=0.7
    )
    found = sweep(Factors(W, H, offset), right=H.T, left=W.T, total=True, leak=leak)
    assert found[:3] == pytest.approx(
        (latent.item(), true.item(), E.sum().item()), rel=1e-10, abs=1e-10
    )
    assert_close(found.right, E @ H.T)
    assert_close(found.left, W.T @ E)
