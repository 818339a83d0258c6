"""Write what later releases must keep: python record.py signatures, FOLDER or PICKLES.pt.

Run it with PYTHONPATH=tests:scripts/benchmarks.
"""

import copy
import inspect
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import dense
import torch
from callbacks import fits
from common import matrices
from nn.gating import networks
from promises import third

import torch_relunmd as nmd
import torch_relunmd.sklearn
from torch_relunmd.cli.arguments import parser
from torch_relunmd.optim.registry import SOLVERS

HERE = Path(__file__).parent


def _shown(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
    return str(inspect.Signature(bare))


def _members(path, kind):
    for owner in kind.__mro__:
        if owner.__module__.startswith("torch_relunmd"):
            for name in {*vars(owner), *inspect.get_annotations(owner)}:
                if not name.startswith("_"):
                    member = getattr(kind, name, None)
                    yield f"{path}.{name}{_shown(member) if inspect.isroutine(member) else ''}"


def signatures():
    """A line for each public name, member and flag."""
    lines, modules = set(), [nmd]
    for module in modules:
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.ismodule(value):
                modules.append(value)
            elif inspect.isclass(value):
                lines.add(path + _shown(value.__init__))
                if value is not nmd.Target:  # its other members are the solvers' business
                    lines.update(_members(path, value))
            else:
                lines.add(path + _shown(value))
    for name, command in parser()._subparsers._group_actions[0].choices.items():
        lines.update(f"relunmd {name} {flag}" for flag in command._option_string_actions)
    return sorted(lines | {f"solver={name}" for name in SOLVERS})


def solver_for(name, X):
    if "apb" in name:
        model = nmd.SymmetricReLUNMD(len(X), 2, seed=0, dtype=X.dtype)
    else:
        model = nmd.ReLUNMD(X.shape, 2, seed=0, dtype=X.dtype)
    return model, SOLVERS[name](model, X)


def gated_net():
    """Small, with a block to gate and a layer to compress."""
    return networks.mlp(units=40).append(torch.nn.Linear(21, 64))


def graph_solver():
    X = torch.from_numpy(matrices.preferential_attachment(150, 1).toarray())
    model = nmd.decompose(X, 2, ceiling=1, max_iter=0).model
    return model, nmd.optim.ScaledLBFGS(model, X, history_size=2)


def activation_solver(x):
    layer, model = networks.mlp(units=8)[0], nmd.ActivationNMD(24, 8, 2)
    return model, nmd.optim.WhitenedAdam(model, layer.weight, layer.bias, [x], steps=2)


def newer_models():
    """What format 2 added."""
    X, W, H = dense.planted(48, 48, 2)
    band = (torch.eye(96) + torch.eye(96).roll(1, 0)).double()
    causal = (W @ H).masked_fill(torch.ones(48, 48).triu(1).bool(), -torch.inf).softmax(1)
    pruned = dense.gaussian(64, 64) * dense.random_mask(64, 64, 0.1)
    return {
        "ceiling": nmd.decompose(band, 3, ceiling=1, max_iter=9).model,
        "models": nmd.decompose(X.view(2, 2, 24, 24), 2, offset="learn", max_iter=9).model,
        "softmax": nmd.pack(causal, 500),
        "saturated": nmd.pack(X.clamp(max=0.5), 400),
        "grid": nmd.pack(dense.gaussian(32, 256) * dense.gaussian(32, 1).exp(), 3500),
        "pruned": nmd.pack(pruned, 500),
    }


def write_newer_files(folder):
    """Gives what they must come back as."""
    x, wanted, states = networks.tokens(64), {}, {}
    labels = {"row_labels": ["=a", "β"], "column_labels": ["1", "2", "3"]}
    nmd.save(nmd.ReLUNMD((2, 3), 1, seed=0), folder / "labelled.safetensors", **labels)
    net = networks.gated(gated_net(), rank=3)
    nmd.nn.compress(net, 0.2, calibration=[x])
    nmd.nn.save_compressed(net, folder / "gated.safetensors")
    wanted |= {"labels": list(labels.values()), "tokens": x, "gated": net(x[:4]).detach()}
    for name, steps, (model, solver) in [
        ("graph", 12, graph_solver()),
        ("activations", 1, activation_solver(x)),
    ]:
        for _ in range(steps):
            solver.step()
        states[name] = copy.deepcopy((model.state_dict(), solver.state_dict()))
        solver.step()
        wanted[name] = model.state_dict()
    torch.save(states, folder / "more-solvers.pt")
    callback = nmd.callbacks.NMDCompression(0.25, epoch=1, small_checkpoints=True)
    net, trainer = fits.fit(callback, epochs=2)
    trainer.save_checkpoint(folder / "small.ckpt", weights_only=False)
    return wanted | {"small": net(fits.X[:4]).detach()}


def write_files(folder):
    X, wanted = dense.planted_symmetric(8, 3)[0], {}
    W, H = dense.planted(20, 20, 2)[1:]
    saved = {
        "general": nmd.decompose(X, 2, offset="learn", max_iter=9).model,
        "symmetric": nmd.decompose(X, 2, symmetric=True, exact_diagonal=True, max_iter=9).model,
        "signed": nmd.SignedNMD.from_factors(W, H, offset=-0.5),
        "packed": nmd.pack((W @ H).relu().tril() * 1e9 + 1e10 * torch.eye(20), 240),
        "stack": nmd.pack(torch.stack([W @ H, dense.gaussian(20, 20), torch.eye(20)]), 700),
    }
    for name, model in (saved | newer_models()).items():
        nmd.save(model, folder / f"{name}.safetensors", half=name == "general")
        wanted[name] = nmd.load(folder / f"{name}.safetensors")().detach()
    states = {}
    for name in SOLVERS.keys() - {"auto"}:
        model, solver = solver_for(name, X)
        for _ in range(20):
            solver.step()
        if name == "lbfgs":
            solver.save_checkpoint(folder / "checkpoint")
        states[name] = {k: v.clone() for k, v in model.state_dict().items()}, solver.state_dict()
        solver.step()
        wanted[name] = model().detach()
    torch.save(states, folder / "solvers.pt")
    with tempfile.TemporaryDirectory() as scratch:
        net, trainer = fits.fit(nmd.callbacks.NMDCompression(0.25, epoch=1), epochs=2)
        trainer.save_checkpoint(f"{scratch}/fit.ckpt", weights_only=False)
        shutil.copy(f"{scratch}/fit.ckpt", folder)
    nmd.nn.save_compressed(net, folder / "network.safetensors")
    wanted |= {"X": X, "inputs": fits.X[:4].clone(), "outputs": net(fits.X[:4]).detach()}
    wanted |= write_newer_files(folder) | third.write_fits(folder) | third.write_networks(folder)
    torch.save(wanted, folder / "wanted.pt")


def write_pickles(path):
    """Whole objects, as ``torch.save(module)`` keeps them."""
    X, x = dense.planted_symmetric(8, 3)[0], dense.gaussian(3, 4, 6, 6).float()
    torch.manual_seed(0)
    net = torch.nn.Sequential(
        torch.nn.Conv2d(4, 16, 3), torch.nn.Flatten(), torch.nn.Linear(256, 8)
    )
    report = nmd.nn.compress(net, 0.3, calibration=[x])
    block = torch.nn.TransformerEncoderLayer(8, 2, 8, batch_first=True).eval()
    with nmd.nn.AttentionRecorder(block, nbytes=256) as recorder:
        block(torch.randn(1, 12, 8))
    model, solver = solver_for("lbfgs", X)
    for _ in range(20):
        solver.step()
    W, H = dense.planted(20, 20, 2)[1:]
    called = {
        "general": (nmd.decompose(X, 2, offset="learn", max_iter=9).model, ()),
        "symmetric": (nmd.decompose(X, 2, symmetric=True, max_iter=9).model, ()),
        "signed": (nmd.SignedNMD.from_factors(W, H, offset=-0.5), ()),
        "packed": (nmd.pack((W @ H).relu().tril() * 1e9 + 1e10 * torch.eye(20), 240), ()),
        "stack": (nmd.pack(torch.stack([W @ H, torch.eye(20)]), 500), ()),
        "network": (net, (x,)),
        "linear": (nmd.nn.NMDLinear(6, 5, 2), (x,)),
        "convolution": (nmd.nn.NMDConv2d(4, 5, 3, 2), (x,)),
        "embedding": (nmd.nn.NMDEmbedding(9, 5, 2, padding_idx=1), (torch.arange(9),)),
    }
    called |= {name: (model, ()) for name, model in newer_models().items() if name != "grid"}
    called["gated"] = networks.gated(gated_net(), rank=3), (networks.tokens(4),)
    called["activations"] = activation_solver(networks.tokens(64))[0], (networks.tokens(4),)
    called["output"] = nmd.nn.NMDOutput(6, 9, ceiling=1), (x,)
    called["huber"] = nmd.decompose(X, 2, max_iter=9, **third.OBJECTIVES["huber"]).model, ()
    transformer = nmd.sklearn.NMD(2, max_iter=9).fit(X.numpy())
    kept = {
        "transformer": pickle.dumps((transformer, X.numpy(), transformer.transform(X.numpy()))),
        "stack fit": nmd.decompose(torch.stack([X, X]), 2, max_iter=3),
        "gate report": nmd.nn.gate(gated_net(), calibration=networks.tokens(64), **networks.QUICK),
        "modules": {name: (m, args, m(*args).detach()) for name, (m, args) in called.items()},
        "report": report,
        "recorder": (recorder, recorder.get(0, 0)),
        "fit": nmd.decompose(X, 2, max_iter=3),
        "comparison": nmd.tasks.compress(X, 2, max_iter=3),
        "callback": nmd.callbacks.NMDCompression(0.25, epoch=1),
        "solver": copy.deepcopy((model, solver)),
    }
    solver.step()
    torch.save(kept | {"stepped": model().detach()}, path)


if __name__ == "__main__":
    if sys.argv[1] == "signatures":
        (HERE / "signatures.txt").write_text("\n".join(signatures()) + "\n")
    elif sys.argv[1].endswith(".pt"):
        write_pickles(Path(sys.argv[1]))
    else:
        write_files(Path(sys.argv[1]))
