"""Programs and files from every release keep working."""

import dense
import pytest
import torch
from callbacks import fits
from promises import record
from torch.testing import assert_close

import torch_relunmd as nmd


@pytest.fixture(params=["format-1", "format-2", "format-3"])
def folder(request):
    return record.HERE / request.param


@pytest.fixture(params=["format-2", "format-3"])
def newer(request):
    return record.HERE / request.param


@pytest.fixture
def wanted(folder):
    return torch.load(folder / "wanted.pt")


def test_the_public_names_and_signatures_are_pinned():
    # Record them anew only for additions.
    assert record.signatures() == (record.HERE / "signatures.txt").read_text().splitlines()


@pytest.mark.parametrize("name", ["general", "symmetric", "signed", "packed", "stack"])
def test_a_saved_model_loads(folder, wanted, name):
    assert dense.relative_error(nmd.load(folder / f"{name}.safetensors")(), wanted[name]) < 1e-6


@pytest.mark.parametrize("name", sorted(torch.load(record.HERE / "format-1" / "solvers.pt")))
def test_a_solver_state_goes_on_where_it_was(folder, wanted, name):
    model, solver = record.solver_for(name, wanted["X"])
    states = torch.load(folder / "solvers.pt")[name]
    model.load_state_dict(states[0])
    solver.load_state_dict(states[1])
    solver.step()
    assert_close(model(), wanted[name])


def test_a_solver_checkpoint_goes_on_where_it_was(folder, wanted):
    model, solver = record.solver_for("lbfgs", wanted["X"])
    assert solver.load_checkpoint(folder / "checkpoint")
    solver.step()
    assert_close(model(), wanted["lbfgs"])


@pytest.mark.parametrize("file", ["network.safetensors", "fit.ckpt"])
def test_a_compressed_network_loads(folder, wanted, file):
    net = nmd.nn.load_compressed(fits.Net(), folder / file)
    assert_close(net(wanted["inputs"]), wanted["outputs"])


@pytest.mark.filterwarnings("ignore:::lightning", "ignore::FutureWarning")
def test_a_lightning_checkpoint_resumes(folder):
    callback = nmd.callbacks.NMDCompression(0.25, epoch=1)
    net, trainer = fits.fit(callback, epochs=3, ckpt_path=folder / "fit.ckpt")
    assert isinstance(net.body[0], nmd.nn.NMDLinear)
    assert callback.report is None
    assert {int(own["step"]) for own in trainer.optimizers[0].state.values()} == {8, 12}


@pytest.mark.parametrize("name", ["ceiling", "models", "softmax", "saturated", "grid", "pruned"])
def test_a_model_of_a_newer_kind_loads(newer, name):
    wanted = torch.load(newer / "wanted.pt")[name]
    assert dense.relative_error(nmd.load(newer / f"{name}.safetensors")(), wanted) < 1e-6


def test_labels_gates_and_a_small_checkpoint_load(newer):
    wanted = torch.load(newer / "wanted.pt")
    assert list(nmd.io.load_labels(newer / "labelled.safetensors")) == wanted["labels"]
    gated = nmd.nn.load_compressed(record.gated_net(), newer / "gated.safetensors")
    assert_close(gated(wanted["tokens"][:4]), wanted["gated"])
    small = nmd.nn.load_compressed(fits.Net(), newer / "small.ckpt")
    assert_close(small(wanted["inputs"]), wanted["small"])


@pytest.mark.parametrize("name", ["graph", "activations"])
def test_a_newer_solver_state_goes_on_where_it_was(newer, name):
    wanted, states = torch.load(newer / "wanted.pt"), torch.load(newer / "more-solvers.pt")[name]
    is_graph, x = name == "graph", wanted["tokens"]
    model, solver = record.graph_solver() if is_graph else record.activation_solver(x)
    model.load_state_dict(states[0])
    solver.load_state_dict(states[1])
    solver.step()
    # Adam divides by the size of a gradient, which magnifies another processor's rounding.
    assert_close(model.state_dict(), wanted[name], **{} if is_graph else {"atol": 1e-3, "rtol": 0})


def test_importing_the_main_job_loads_nothing_heavy():
    loaded = dense.run_python("""
        import sys, torch, torch_relunmd as nmd
        nmd.decompose(torch.eye(9), 3, max_iter=3), nmd.pack, nmd.nn, nmd.io, nmd.tasks
        heavy = {"lightning", "torchmetrics", "scipy", "matplotlib", "torch._dynamo"}
        print(*heavy & set(sys.modules))
    """)
    assert loaded.split() == []
