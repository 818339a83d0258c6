"""Write what later releases must keep: python record.py signatures, FOLDER or PICKLES.pt."""

import copy
import inspect
import shutil
import sys
import tempfile
from pathlib import Path

import dense
import torch
from callbacks import fits

import torch_relunmd as nmd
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
    for name, model in saved.items():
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
    kept = {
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
