"""Solvers inside Lightning's and Fabric's optimizer wrappers, and under a gradient scaler."""

import dense
import lightning as L
import pytest
import torch
from lightning.fabric.plugins import MixedPrecision as FabricPrecision
from lightning.pytorch.plugins import MixedPrecision
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torch_relunmd as nmd

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore::FutureWarning")
X, OTHER = (dense.planted(seed=seed)[0].float() for seed in (0, 1))


def fresh():
    return nmd.optim.EBCD(nmd.ReLUNMD(X.shape, 3, seed=0), X)


class Module(L.LightningModule):
    """Hands its optimizers, as Lightning wraps them, to ``act``."""

    def __init__(self, act, automatic=False):
        super().__init__()
        self.solver, self.act, self.automatic_optimization = fresh(), act, automatic
        self.model = self.solver.model

    def training_step(self, _):
        self.act(self.optimizers())

    def configure_optimizers(self):
        return self.solver


def fit(module, steps=1, scaled=False):
    plugins = [MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))] if scaled else None
    trainer = L.Trainer(
        accelerator="cpu",
        max_epochs=1,
        plugins=plugins,
        barebones=True,
        use_distributed_sampler=False,
    )
    trainer.fit(module, DataLoader(torch.zeros(steps, 1)))
    return module


def every_method(solver, folder):
    """What each public method and property gives, in a run where each affects what follows."""
    seen = [solver.step(), solver.error, solver.settled]
    solver.set_target(OTHER)
    solver.options["l2"] = 0.1
    seen += [solver.step(), solver.error, solver.target.nnz, solver.scaled_l2]
    solver.save_checkpoint(folder)
    state, factors = solver.state_dict(), [own.clone() for own in solver.model.parameters()]
    solver.add_options(mu=0.5)
    seen += [solver.step(), solver.step()]
    solver.load_state_dict(state)
    torch._foreach_copy_([own.data for own in solver.model.parameters()], factors)
    seen += [solver.step(), solver.options["mu"], solver.memory["alpha"]]
    seen += [solver.load_checkpoint(folder), solver.step()]
    solver.write(next(solver.points(solver.model._scaled(solver.target).rescaled(4))).theta)
    solver.zero_grad()
    return [*seen, solver.step(), solver.model()]


@pytest.mark.parametrize("scaled", [False, True])
def test_lightnings_wrapper_acts_as_the_solver_does(tmp_path, scaled):
    seen = []
    fit(Module(lambda solver: seen.extend(every_method(solver, tmp_path / "a"))), scaled=scaled)
    assert_close(seen, every_method(fresh(), tmp_path / "b"), rtol=0, atol=0)


@pytest.mark.parametrize("scaled", [False, True])
def test_fabrics_wrapper_acts_as_the_solver_does(tmp_path, scaled):
    plugins = FabricPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu")) if scaled else None
    wrapper = L.Fabric(accelerator="cpu", plugins=plugins).setup_optimizers(fresh())
    wanted = every_method(fresh(), tmp_path / "b")
    assert_close(every_method(wrapper, tmp_path / "a"), wanted, rtol=0, atol=0)


@pytest.mark.parametrize("automatic", [False, True])
def test_each_batch_is_a_counted_step_under_a_scaler(automatic):
    module = Module(lambda solver: automatic or solver.step(), automatic)
    fit(module, steps=5, scaled=True)
    plain = fresh()
    for _ in range(5):
        plain.step()
    assert module.global_step == 5
    assert torch.equal(module.model(), plain.model())


def test_another_optimizer_keeps_its_scaled_gradients():
    class Both(Module):
        def configure_optimizers(self):
            return self.solver, torch.optim.SGD([self.weight], lr=1.0)

    def act(optimizers):
        optimizers[0].step(lambda: module.manual_backward(3 * module.weight))
        optimizers[1].step()

    module = Both(act)
    module.weight = torch.nn.Parameter(torch.zeros(()))
    assert fit(module, scaled=True).weight.item() == -3


def test_a_plain_scaler_steps_a_solver_beside_another_optimizer():
    solver, scaler, weight = (
        fresh(),
        torch.amp.GradScaler("cpu"),
        torch.ones((), requires_grad=True),
    )
    scaler.scale(3 * weight).backward()
    scaler.step(torch.optim.SGD([weight], lr=1.0))
    assert scaler.step(solver) == fresh().step()
    scaler.update()
    assert weight.item() == -2
