"""Programs and files from every release keep working."""

import dense
import pytest
import torch
from callbacks import fits
from promises import record
from torch.testing import assert_close

import torch_relunmd as nmd

FOLDER = record.HERE / "format-1"
WANTED = torch.load(FOLDER / "wanted.pt")
STATES = torch.load(FOLDER / "solvers.pt")


def test_the_public_names_and_signatures_are_pinned():
    # Record them anew only for additions.
    assert record.signatures() == (record.HERE / "signatures.txt").read_text().splitlines()


@pytest.mark.parametrize("name", ["general", "symmetric", "signed", "packed", "stack"])
def test_a_saved_model_loads(name):
    assert dense.relative_error(nmd.load(FOLDER / f"{name}.safetensors")(), WANTED[name]) < 1e-6


@pytest.mark.parametrize("name", sorted(STATES))
def test_a_solver_state_goes_on_where_it_was(name):
    model, solver = record.solver_for(name, WANTED["X"])
    model.load_state_dict(STATES[name][0])
    solver.load_state_dict(STATES[name][1])
    solver.step()
    assert_close(model(), WANTED[name])


def test_a_solver_checkpoint_goes_on_where_it_was():
    model, solver = record.solver_for("lbfgs", WANTED["X"])
    assert solver.load_checkpoint(FOLDER / "checkpoint")
    solver.step()
    assert_close(model(), WANTED["lbfgs"])


@pytest.mark.parametrize("file", ["network.safetensors", "fit.ckpt"])
def test_a_compressed_network_loads(file):
    net = nmd.nn.load_compressed(fits.Net(), FOLDER / file)
    assert_close(net(WANTED["inputs"]), WANTED["outputs"])


@pytest.mark.filterwarnings("ignore:::lightning", "ignore::FutureWarning")
def test_a_lightning_checkpoint_resumes():
    callback = nmd.callbacks.NMDCompression(0.25, epoch=1)
    net, trainer = fits.fit(callback, epochs=3, ckpt_path=FOLDER / "fit.ckpt")
    assert isinstance(net.body[0], nmd.nn.NMDLinear)
    assert callback.report is None
    assert {int(own["step"]) for own in trainer.optimizers[0].state.values()} == {8, 12}


def test_importing_the_main_job_loads_nothing_heavy():
    loaded = dense.run_python("""
        import sys, torch, torch_relunmd as nmd
        nmd.decompose(torch.eye(9), 3, max_iter=3), nmd.pack, nmd.nn, nmd.io, nmd.tasks
        heavy = {"lightning", "torchmetrics", "scipy", "matplotlib", "torch._dynamo"}
        print(*heavy & set(sys.modules))
    """)
    assert loaded.split() == []
