"""The pass that samples X's zeros, against whole passes, which dense formulas vouch for."""

import dense
import pass_cases
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd.kernels import Factors, Link, Lottery, Objective, SampledPass, residual_pass
from torch_relunmd.target import ONE_PROCESS, sparse_rows


@settings(max_examples=40)
@given(
    seed=st.integers(0, 1000),
    link=st.sampled_from([Link(), Link(ceiling=4.0), Link(signed=True)]),
    loss=st.sampled_from(["squared", "huber", "a user's"]),
    flags=st.tuples(*[st.booleans()] * 4),
)
def test_a_sample_of_everything_gives_the_whole_pass(back_end, seed, link, loss, flags):
    masked, weighted, symmetric, diagonal = flags
    symmetric &= not link.signed
    diagonal |= not symmetric
    m, n = 37, 37 if symmetric else 29
    X, known = dense.sparse_noise(m, n, seed).clamp(max=4), dense.random_mask(m, n, 0.9, seed)
    W, H = dense.gaussian(m, 3, seed=seed), dense.gaussian(3, n, seed=seed + 1)
    if symmetric:
        X, known, H = X.maximum(X.T), known | known.T, W.T
    weights = dense.gaussian(m, n, seed=seed + 2).abs() if weighted else None
    target = nmd.Target(X, mask=known if masked else None, weights=weights, signed=link.signed)
    objective = Objective(link, pass_cases.LOSSES[loss][0], 0.5 if weighted else 1.0)
    theta = Factors(W, H, -0.3)
    sweep = residual_pass(target, objective, symmetric=symmetric, diagonal=diagonal)
    whole = sweep(theta, right=H.T, left=W.T, total=True, leak=0.2)

    sampled = SampledPass(target, objective.scaled_for(target), diagonal)
    rows, columns = (Lottery(side, 99, 0, ONE_PROCESS).draw(0) for side in (W, H.T))
    found, total = sampled.gradient(theta, rows, None if symmetric else columns, 0.2, True)
    assert_close(found, [2 * whole.right] if symmetric else [whole.right, whole.left.T])
    assert link.signed or total == pytest.approx(whole.total)
    estimate = sampled.estimate(theta)
    assert (*estimate[:2], estimate.squared_error) == pytest.approx(
        (*whole[:2], whole.squared_error)
    )


def test_the_mean_over_turns_comes_to_the_whole_gradient_and_the_estimate_is_near():
    X = dense.sparse_noise(900, 700, threshold=2.5)
    W = dense.gaussian(900, 4) * dense.gaussian(900, 1, seed=1).exp()  # heavy tails
    theta, target = Factors(W, dense.gaussian(4, 700, seed=2), -1.0), nmd.Target(X)
    whole = residual_pass(target)(theta, right=theta.H.T, left=W.T)
    sampled = SampledPass(target, Objective())
    lotteries = [Lottery(side, 50, 0, ONE_PROCESS) for side in (W, theta.H.T)]
    draws = [[own.draw(turn) for own in lotteries] for turn in range(200)]
    assert sum(len(draw.rows) for draw, _ in draws) == pytest.approx(200 * 50, rel=0.03)
    turns = [sampled.gradient(theta, *own, 1.0, False)[0] for own in draws]
    for side, wanted in zip(zip(*turns, strict=True), (whole.right, whole.left.T), strict=True):
        assert dense.relative_error(side[0], wanted) > 0.03
        assert dense.relative_error(torch.stack(side).mean(0), wanted) < 0.01
    assert sampled.estimate(theta).true_loss == pytest.approx(whole.true_loss, rel=0.05)


@given(seed=st.integers(0, 1000), piece=st.integers(1, 300), density=st.sampled_from([0, 0.05, 1]))
def test_sparse_rows_give_the_same_in_pieces(monkeypatch, seed, piece, density):
    monkeypatch.setattr(sparse_rows, "_PIECE", piece)
    A, B = (dense.random_mask(23, 17, density, seed + k).double() for k in (0, 1))
    A *= 1 + dense.gaussian(23, 17).abs() / 100
    A[seed % 23] = 0
    rows, other, V = nmd.Target(A, weights=A + 1).nonzeros, nmd.Target(B).nonzeros, B.T[:, :3]
    turned = rows.transposed()
    assert torch.equal(turned.to_dense(), A.T)
    assert torch.equal(turned.weights, turned.values + 1)
    assert torch.equal(turned.flat_index(), turned.flat_index().sort().values)
    assert_close(rows.times(V), A @ V)
    assert torch.equal(rows.union(other).to_dense(), (A + B > 0).double())
