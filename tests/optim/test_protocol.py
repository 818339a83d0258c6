"""The optimizer protocol, which all solvers inherit."""

import dense
import pytest
import torch

import torch_relunmd as nmd
from torch_relunmd import optim

X = dense.sparse_noise().float()


@pytest.fixture
def model():
    return nmd.ReLUNMD(X.shape, 3, seed=0)


def test_a_step_is_in_place_and_leaves_no_graph(model):
    solver, W, address = optim.EBCD(model, X), model.W, model.W.data_ptr()
    before = W.clone()
    assert isinstance(solver, torch.optim.Optimizer)
    assert not solver.step().requires_grad
    assert (model.W is W, W.data_ptr(), W.grad, W.requires_grad) == (True, address, None, True)
    assert not torch.equal(W, before)


def test_a_closure_runs_with_gradients_and_gives_the_result(model):
    with torch.no_grad():
        assert optim.BCD(model, X).step(lambda: model().sum()).requires_grad


def test_step_hooks_run(model):
    solver, calls = optim.BCD(model, X), []
    solver.register_step_post_hook(lambda *_: calls.append(solver.error))
    solver.step()
    assert calls == [pytest.approx(model.error(X))]


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_callers_mode_changes_nothing(back_end, model, mode):
    with mode():
        inside = nmd.ReLUNMD(X.shape, 3, seed=0)
        solver = optim.ScaledLBFGS(inside, X)
        losses = [solver.step() for _ in range(3)]
    solver = optim.ScaledLBFGS(model, X)
    assert losses == [solver.step() for _ in range(3)]
    assert torch.equal(inside.W, model.W)


def test_options_live_in_the_parameter_group(model):
    solver = optim.BCD(model, X)
    solver.step()
    solver.param_groups[0]["l2"] = 1e4
    solver.step()
    assert model().norm() < 1e-2
    other = optim.BCD(model, X)
    other.load_state_dict(solver.state_dict())
    assert other.param_groups[0]["l2"] == 1e4


def test_a_factor_can_be_frozen_between_steps(model):
    solver = optim.ScaledLBFGS(model, X)
    solver.step()
    H, error = model.H.requires_grad_(False).clone(), solver.error
    for _ in range(5):
        solver.step()
    assert torch.equal(model.H, H)
    assert model.error(X) < error


def test_a_state_for_another_matrix_is_not_trusted(model):
    solver = optim.EBCD(model, X)
    solver.step()
    other = optim.EBCD(model, X.flip(0))
    other.load_state_dict(solver.state_dict())
    assert other.error == pytest.approx(dense.relative_error(model(), X.flip(0)))


def test_a_state_that_does_not_fit_is_refused(model):
    state = optim.EBCD(model, X).state_dict()
    newer = state | {"relunmd": state["relunmd"] | {"format": 99}}
    for solver, given, cause in (
        (optim.BCD(model, X), state, "for solver EBCD"),
        (optim.EBCD(nmd.ReLUNMD(X.shape, 2), X), state, "for rank 3"),
        (optim.EBCD(model, X), newer, "upgrade"),
        (optim.EBCD(model, X), model.state_dict(), "not a solver's state"),
    ):
        with pytest.raises(ValueError, match=cause):
            solver.load_state_dict(given)


def test_a_loss_that_is_not_finite_leaves_the_model_alone(model):
    model.W.data[0, 0] = torch.nan
    H = model.H.clone()
    with pytest.raises(FloatingPointError, match="not finite"):
        optim.BCD(model, X).step()
    assert torch.equal(model.H, H)


def test_a_model_that_was_converted_needs_its_target_again(model):
    solver = optim.BCD(model, X)
    model.double()
    with pytest.raises(ValueError, match="set_target"):
        solver.step()
    solver.set_target(X)
    assert model.latent_loss(X).item() > solver.step()


def test_the_wrong_model_is_refused(model):
    with pytest.raises(TypeError, match="fits a SymmetricReLUNMD"):
        optim.AAPB(model, X)
    with pytest.raises(TypeError, match="fits a ReLUNMD"):
        optim.EBCD(model.parameters(), X)
    with pytest.raises(TypeError, match=r"model\.float\(\)"):
        optim.EBCD(model.half(), X)
