"""What every back end of the residual pass is held to."""

import dense
import pytest
import torch
from hypothesis import strategies as st
from torch.nn.functional import huber_loss
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd.kernels import Factors, Link, Objective, residual_pass
from torch_relunmd.kernels.losses import SQUARED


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


class Cauchy(nmd.optim.Loss):
    def __init__(self, width):
        self.width = width

    def cost(self, fitted, x):
        return self.width**2 * ((fitted - x) / self.width).square().log1p()


def poisson(fitted, x, knee=0.2):
    """2·knee times the KL divergence; below the knee, its slope is that of the square."""

    def integral(t):
        curved = 2 * knee * (t - knee - x * (t.clamp(min=knee) / knee).log()) + (knee - x) ** 2
        return curved.where(t > knee, (t - x) ** 2)

    return integral(fitted) - integral(x)


LOSSES = {
    "squared": (SQUARED, lambda fitted, x: (fitted - x) ** 2),
    "huber": (nmd.optim.Huber(0.3), lambda a, b: 2 * huber_loss(a, b, reduction="none", delta=0.3)),
    "kl": (nmd.optim.KL(0.2), poisson),
    "a user's": (Cauchy(0.5), lambda fitted, x: (1 + 4 * (fitted - x) ** 2).log() / 4),
}


def objective_cases(longest=230):
    return st.fixed_dictionaries(
        {
            "size": st.integers(2, longest),
            "seed": st.integers(0, 1000),
            "offset": st.sampled_from([0.37, -0.6, -4.0]),
            "density": st.sampled_from([0.01, 0.6]),
            "share_known": st.sampled_from([0.02, 0.8, 1.0]),
            "leak": st.sampled_from([0.0, 0.3, 1.0]),
            "link": st.sampled_from(["relu", "ceiling", "signed"]),
            "loss": st.sampled_from(list(LOSSES)),
            "weighted": st.booleans(),
            "zero_weight": st.sampled_from([1.0, 0.3]),
            "symmetric": st.booleans(),
            "dtype": st.sampled_from([torch.float64, torch.float64, torch.float32]),
        }
    )


def check_objective(
    size, seed, offset, density, share_known, leak, link, loss, weighted, zero_weight, symmetric,
    dtype, device="cpu",
):  # fmt: skip
    """All sums and curvatures against dense formulas, and the gradients against autograd."""
    signed, top = link == "signed", 2.5 if link == "ceiling" else torch.inf
    (given, cost), symmetric = (
        LOSSES["huber" if signed and loss == "kl" else loss],
        symmetric > signed,
    )
    W, H = dense.gaussian(size, 3, seed=seed), dense.gaussian(3, size, seed=seed + 1)
    X = 2 * dense.gaussian(size, size, seed=seed + 2) * dense.random_mask(size, size, density, seed)
    X, known = (
        X if signed else X.abs().clamp(max=top),
        dense.random_mask(size, size, share_known, seed + 1),
    )
    X[0, 0], known[0, 0] = 2.5, True
    weights = dense.gaussian(size, size, seed=seed + 3).abs() if weighted else None
    if symmetric:
        H, X, known = W.T, X.maximum(X.T), known | known.T

    product, shift = (W @ H).requires_grad_(), X.new_tensor(offset).requires_grad_()
    if signed:
        threshold = (-shift).relu()
        fitted = product.sign() * (product.abs() - threshold).relu()
        latent = (product - threshold * X.sign()).where(X != 0, fitted)
    else:
        theta = product + shift
        fitted = theta.clamp(0, top)
        allowed = X.where(X > 0, -torch.inf), X.where(top > X, torch.inf)
        latent = X + (theta - theta.clamp(*allowed).detach())
    every = (torch.ones_like(X) if weights is None else weights).where(X != 0, zero_weight) * known
    every = (every + every.T) / 2 if symmetric else every
    sums = [(every * cost(side, X)).sum() for side in (latent, fitted)]
    E, total = torch.autograd.grad((leak * sums[0] + (1 - leak) * sums[1]) / 2, (product, shift))
    (slopes,) = torch.autograd.grad((every * cost(latent, X)).sum() / 2, latent)
    curvatures = (slopes / (latent - X)).detach().where((E != 0) & (latent != X), 0)
    sums += [total, (known * (fitted - X) ** 2).sum()]

    target = nmd.Target(X, mask=known, weights=weights, signed=signed, dtype=dtype, device=device)
    objective = Objective(Link(signed, None if link != "ceiling" else top), given, zero_weight)
    sweep, unit = residual_pass(target, objective, symmetric=symmetric), target.scale
    theta = Factors(W.to(device, dtype), H.to(device, dtype), offset).rescaled(1 / unit)
    operands = {"right": H.T.to(device, dtype), "left": W.T.to(device, dtype)}
    found = sweep(theta, **operands, total=True, leak=leak)
    close = 1e-9 if dtype == torch.float64 else 1e-3
    in_units = (
        unit**2 * found[0],
        unit**2 * found[1],
        unit * found[2],
        unit**2 * found.squared_error,
    )
    assert in_units == pytest.approx([part.item() for part in sums], rel=close, abs=close)
    pattern = sweep(theta, **operands, leak=leak, pattern=True)
    for result, wanted, factor in (found, E, unit), (pattern, curvatures, 1):
        products = [side.cpu().double() * factor for side in (result.right, result.left)]
        assert_close(products, [wanted @ H.T, W.T @ wanted], rtol=close, atol=close)
