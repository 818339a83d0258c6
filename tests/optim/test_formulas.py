"""Each published solver against its formulas, written out densely."""

import math
from functools import partial

import dense
import numpy as np
import pytest
import scipy.stats
import torch
from torch.linalg import pinv
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd import optim

RANK, STEPS = 3, 12
CONVERGED = {"svd_iterations": 120}


@pytest.fixture(params=["plain", "offset and mask"])
def setting(request):
    """X, its known entries, and the offset."""
    X = (dense.planted(20, 20, RANK)[0] + dense.sparse_noise(20, 20, threshold=1)) * 5
    if request.param == "plain":
        return X + X.T, torch.ones(20, 20, dtype=torch.bool), 0.0
    known = dense.random_mask(20, 20, 0.9)
    return X + X.T, known & known.T, -0.7


def start():
    return dense.planted(20, 20, RANK, seed=7)[1:]


def check(solver_class, formulas, setting, steps=STEPS, **options):
    """``formulas`` gets the projection, less the offset, and yields WH after each step."""
    X, known, offset = setting
    W, H = start()
    if solver_class is optim.AAPB:
        model = nmd.SymmetricReLUNMD.from_factors(W, offset=offset)
    else:
        model = nmd.ReLUNMD.from_factors(W, H, offset=offset)
    solver = solver_class(model, X, mask=known, **options)
    expected = formulas(lambda product: dense.project(product + offset, X, known) - offset, W, H)
    for _ in range(steps):
        solver.step()
        assert_close(model.latent(), next(expected) + offset, rtol=1e-7, atol=1e-7)


def ridge(gram, l2):
    return pinv(gram + l2 * torch.eye(RANK))


@pytest.mark.parametrize("l2", [0.0, 2.0])
def test_bcd(setting, l2):
    def formulas(project, W, H):
        while True:
            Z = project(W @ H)
            W = Z @ H.T @ ridge(H @ H.T, l2)
            H = ridge(W.T @ W, l2) @ W.T @ Z
            yield W @ H

    check(optim.BCD, formulas, setting, l2=l2)


def test_ebcd(setting):
    undone = []

    def formulas(project, W, H):
        theta, alpha, mu = W @ H, 1, 0.3
        while True:
            Z_alpha = alpha * project(theta) + (1 - alpha) * theta
            Q = torch.linalg.qr(Z_alpha @ H.T).Q
            new = Q @ Q.T @ Z_alpha
            delta = (new - project(new)).norm() / (theta - project(theta)).norm()
            if delta >= 1:
                undone.append(alpha)
                alpha = 1
            else:
                theta, H = new, Q.T @ Z_alpha
                if delta > 0.8:
                    mu = max(mu, (alpha - 1) / 4)
                    alpha = alpha + mu if alpha + mu < 4 else 1
            yield theta

    check(optim.EBCD, formulas, setting, steps=25)
    assert undone


def test_naive(setting):
    def formulas(project, W, H):
        theta = W @ H
        while True:
            yield (theta := dense.truncated_svd(project(theta), RANK))

    check(optim.Naive, formulas, setting, **CONVERGED)


def test_anmd(setting):
    undone = []

    def formulas(project, W, H):
        theta = theta_bar = W @ H
        Z_bar, beta, worked, cap = project(theta), 0.7, 0.7, 1
        while True:
            Z_bar = (1 + beta) * project(theta_bar) - beta * Z_bar
            new = dense.truncated_svd(Z_bar, RANK)
            if (new - project(new)).norm() < (theta - project(theta)).norm():
                theta, theta_bar = new, new + beta * (new - theta_bar)
                worked, beta, cap = beta, min(cap, 1.1 * beta), min(1, 1.05 * cap)
            else:
                undone.append(beta)
                theta_bar, Z_bar, cap, beta = theta, project(theta), worked, 0.4 * beta
            yield theta

    check(optim.ANMD, formulas, setting, steps=20, **CONVERGED)
    assert undone


@pytest.mark.parametrize(
    ("solver_class", "l2", "beta", "factor_beta"),
    [(optim.ThreeBlock, 0.0, 0.7, 0.0), (optim.Tikhonov, 0.5, 0.95, -0.05)],
)
def test_three_block_and_tikhonov(setting, solver_class, l2, beta, factor_beta):
    def formulas(project, W, H):
        theta_bar, Z_bar = W @ H, project(W @ H)
        while True:
            Z_bar = (1 + beta) * project(theta_bar) - beta * Z_bar
            W = W.lerp(Z_bar @ H.T @ ridge(H @ H.T, l2), 1 + factor_beta)
            H = H.lerp(ridge(W.T @ W, l2) @ W.T @ Z_bar, 1 + factor_beta)
            theta_bar = (1 + beta) * W @ H - beta * theta_bar
            yield W @ H

    check(solver_class, formulas, setting, l2=l2)


@pytest.mark.parametrize("row_variances", [False, True])
def test_em(setting, row_variances):
    X, known, offset = setting

    def formulas(_, W, H):
        theta, sigma = W @ H + offset, X[known].std(correction=0)
        while True:
            moments = scipy.stats.truncnorm.stats(-np.inf, -theta / sigma, theta, sigma)
            mean, variance = map(torch.from_numpy, moments)
            mean = torch.where(known, torch.where(X > 0, X, mean), theta)
            variance = torch.where(known, variance * (X == 0), sigma**2)
            theta = sigma * dense.truncated_svd((mean - offset) / sigma, RANK) + offset
            misfit = variance + (mean - theta).square()
            by_row = misfit.mean(1, keepdim=True).clamp(min=0.1 * misfit.mean())
            sigma = (by_row if row_variances else misfit.mean()).sqrt()
            yield theta - offset

    check(optim.EM, formulas, setting, steps=5, row_variances=row_variances, **CONVERGED)


@pytest.mark.parametrize("l2", [0.0, 2.0])
def test_coordinate_descent(setting, l2):
    X, known, offset = setting

    def best(x, rest, h):
        """Try the least-squares answer on each piece, and each break."""
        breaks = (-rest / h)[h != 0].sort().values
        inner = torch.cat([breaks[:1] - 1, (breaks[1:] + breaks[:-1]) / 2, breaks[-1:] + 1])
        active = rest + inner[:, None] * h > 0
        fits = (active * h * (x - rest)).sum(1) / ((active * h * h).sum(1) + l2)
        tried = torch.cat([fits[fits.isfinite()], breaks])
        losses = ((rest + tried[:, None] * h).relu() - x).square().sum(1) + l2 * tried**2
        return tried[losses.argmin()]

    def formulas(_, W, H):
        while True:
            for A, B, Y, seen in (W, H, X, known), (H.T, W.T, X.T, known.T):
                for i, k in np.ndindex(*A.shape):
                    rest = A[i] @ B - A[i, k] * B[k] + offset
                    A[i, k] = best(Y[i, seen[i]], rest[seen[i]], B[k, seen[i]])
            yield W @ H

    check(optim.CoordinateDescent, formulas, setting, steps=3, l2=l2)


@pytest.mark.parametrize(
    ("beta", "l2", "eta", "safeguard"),
    [(1.0, 0.0, 1.0, False), (0.0, 0.0, 1.0, False), (0.8, 3.0, 0.5, False), (1.0, 0.0, 1.0, True)],
)
@pytest.mark.parametrize("norm", ["frobenius", "spectral"])
def test_aapb(setting, beta, l2, eta, safeguard, norm):
    size = partial(torch.linalg.matrix_norm, ord=2 if norm == "spectral" else "fro")

    def distance(A, B, Z):
        psi_A, psi_B = (1.5 * U.norm() ** 4 + Z.norm() * U.norm() ** 2 for U in (A, B))
        return psi_A - psi_B - ((6 * B.norm() ** 2 + 2 * Z.norm()) * B * (A - B)).sum()

    def formulas(project, U, _):
        old = U
        for k in range(1, 100):
            Z, beta_k = project(U @ U.T), beta * (k - 1) / (k + 2)
            bound = 0.99 / (1 + eta) * distance(old, U, Z) if safeguard else math.inf
            while distance(U, U + beta_k * (U - old), Z) > bound:
                beta_k *= 0.9
            V = U + beta_k * (U - old)
            G = (6 * size(V) ** 2 + 2 * Z.norm()) * V - 2 * eta * (V @ V.T - Z) @ V
            t = np.roots([1, -(l2 * eta + 2 * Z.norm()), 0, -6 * size(G) ** 2]).real.max()
            old, U = U, G / t
            yield U @ U.T

    check(
        optim.AAPB,
        formulas,
        setting,
        steps=20,
        beta=beta,
        l2=l2,
        eta=eta,
        safeguard=safeguard,
        norm=norm,
    )
