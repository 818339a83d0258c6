"""Solvers that users write."""

import copy
import itertools

import dense
import pytest
import torch
from torch.testing import assert_close

import torch_relunmd as nmd

X, RATE, BETA = 50 * dense.planted()[0], 1e-4, 0.5


class HeavyBall(nmd.optim.Solver):
    has_l2 = learns_offset = False

    def start(self, theta):
        self.memory["velocity"] = torch.zeros_like(theta.W)
        return super().start(theta)

    def advance(self, point):
        theta = point.theta
        gradient = self.sweep(theta, right=theta.H.T).right
        self.memory["velocity"] = (
            BETA * self.memory["velocity"] - RATE * self.target.scale * gradient
        )
        return self.measure(theta._replace(W=theta.W + self.memory["velocity"]))


class WithFormerNames(nmd.optim.Solver):
    _has_l2 = _learns_offset = False

    def _start(self, theta):
        self._state["velocity"] = torch.zeros_like(theta.W)
        return super()._start(theta)

    def _advance(self, point):
        theta = point.theta
        gradient = self._sweep(theta, right=theta.H.T).right * self._free.W
        self._state["velocity"] = (
            BETA * self._state["velocity"] - RATE * self._target.scale * gradient
        )
        return self._measure(theta._replace(W=theta.W + self._state["velocity"]))


def model():
    return nmd.ReLUNMD(X.shape, 3, seed=0, dtype=X.dtype)


@pytest.mark.parametrize("kind", [HeavyBall, WithFormerNames])
def test_it_follows_its_formula_through_a_resumption_and_in_decompose(kind):
    W, H, velocity = model().W.detach(), model().H.detach(), 0
    for _ in range(6):
        velocity = BETA * velocity - RATE * (W @ H - dense.project(W @ H, X)) @ H.T
        W = W + velocity
    solver = kind(model(), X)
    for _ in range(6):
        solver.step()
        state, solver = solver.state_dict(), kind(copy.deepcopy(solver.model), X)
        solver.load_state_dict(state)
    assert_close(solver.model.W, W)
    assert_close(nmd.decompose(X, solver=kind, init=model(), max_iter=6).model.W, W)
    with pytest.raises(ValueError, match="no l2 term"):
        kind(model(), X, l2=1)


def test_a_former_hook_can_extend_a_published_solver():
    class TwoSteps(nmd.optim.BCD):
        def _advance(self, point):
            return super()._advance(super()._advance(point))

    plain = nmd.optim.BCD(model(), X)
    assert TwoSteps(model(), X).step() == [plain.step(), plain.step()][1]


def test_points_leave_the_model_alone_until_one_is_written():
    solver, stepped = nmd.optim.EBCD(model(), X), nmd.optim.EBCD(model(), X)
    start = nmd.optim.Factors(model().W.detach(), model().H.detach())
    *_, last = itertools.islice(solver.points(start.rescaled(1 / solver.target.scale)), 4)
    assert torch.equal(solver.model(), model()())
    solver.write(last.theta)
    for _ in range(3):
        stepped.step()
    assert torch.equal(solver.model(), stepped.model())


def test_a_solver_without_a_step_says_so():
    with pytest.raises(NotImplementedError, match="must define advance"):
        nmd.optim.Solver(model(), X).step()
