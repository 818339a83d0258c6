"""Both back ends of the L-BFGS step, against the BFGS formula with dense matrices."""

import copy

import dense
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd.kernels import Factors, residual_pass
from torch_relunmd.optim.base import Free
from torch_relunmd.optim.lbfgs.compiled import curvature_for
from torch_relunmd.optim.lbfgs.search_space import Probe, SearchSpace

M, N, RANK = 5, 4, 2


def positive_definite(*shape, seed):
    A = dense.gaussian(*shape, shape[-1], seed=seed)
    return A @ A.mT + torch.eye(shape[-1])


def scaling_and_matrix(kind, has_offset):
    """As a solver keeps it, and as the matrix that it stands for."""
    if kind == "by row":
        blocks = positive_definite(M + N, RANK, seed=1)
        scaling, for_offset = [blocks, torch.tensor(0.25).double()], 4 / (M * N)
    else:
        scaling, for_offset = list(positive_definite(2, RANK, seed=1)), 1 / (M * N)
        blocks = torch.stack(scaling[:1] * M + scaling[1:] * N)
        if kind == "sized":
            scaling.append(dense.gaussian(M + N, 1).abs())
            blocks *= scaling[2][:, None]
    last = [torch.tensor([[for_offset]], dtype=torch.float64)] * has_offset
    return scaling, torch.block_diag(*blocks, *last)


@given(
    kind=st.sampled_from(["shared", "sized", "by row"]),
    has_offset=st.booleans(),
    l2=st.sampled_from([0.0, 0.3]),
    capacities=st.lists(st.integers(1, 4), min_size=2, max_size=2),
    flipped=st.integers(0, 9),
)
def test_each_step_is_that_of_dense_bfgs(variant, kind, has_offset, l2, capacities, flipped):
    target, theta = nmd.Target(dense.sparse_noise(M, N)), Factors(*dense.planted(M, N, RANK)[1:])
    space = SearchSpace(residual_pass(target), target, theta, Free(True, True, has_offset), False)
    scaling, P = scaling_and_matrix(kind, has_offset)
    hessian, eye = positive_definite(len(P), seed=2), torch.eye(len(P), dtype=torch.float64)
    penalised = torch.ones(len(P)).index_fill(0, torch.tensor(-1), not has_offset).double()
    x = dense.gaussian(len(P), seed=3)
    here, pairs, gamma = Probe(x, hessian @ x, 0, 0, 0, 0), [], 0.5
    curvature = curvature_for(x).empty(x, capacities[0], space)
    for number in range(7):
        if number == 4:
            pairs = pairs[-capacities[0] :]
            curvature = type(curvature).restored(curvature.memory, x, capacities[1], space)
        pairs, refit = pairs[-curvature.capacity :], number % 2 == 1
        if refit and (s := pairs[-1][0]) @ (y := pairs[-1][1]) > 0:
            gamma = s @ y / (y @ P @ y)
        inverse = gamma * P
        for s, y in pairs:
            if s @ y > 0:
                V = eye - y.outer(s) / (s @ y)
                inverse = V.T @ inverse @ V + s.outer(s) / (s @ y)
        gradient = here.gradient + l2 * penalised * here.x
        trial, step = curvature.propose(here, l2, scaling, refit), -inverse @ gradient
        x = here.x + step
        assert_close(trial.x, x)
        wanted = (penalised * x) @ x, x[-1] * has_offset, step @ gradient
        assert trial.numbers() == pytest.approx([float(own) for own in wanted])

        change = hessian @ step * (-9 if number == flipped else 1)  # which then curves down
        there = here._replace(x=x, gradient=here.gradient + change)
        curvature.learn(here, there, l2)
        here, pairs = there, [*pairs, (step, change + l2 * penalised * step)]


def test_a_damaged_state_never_reaches_the_kernel():
    X = dense.sparse_noise()
    solver = nmd.optim.ScaledLBFGS(nmd.decompose(X, 3, max_iter=0).model, X)
    for _ in range(5):
        solver.step()
    state, model = solver.state_dict(), copy.deepcopy(solver.model)
    state["state"][0]["curvature"]["Y"] = torch.zeros(8, 3)
    solver.load_state_dict(state)
    with pytest.raises((ValueError, RuntimeError), match=r"damaged|size"):
        solver.step()
    assert torch.equal(solver.model.W, model.W)
