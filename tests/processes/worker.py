"""What each of two gloo processes runs: python worker.py JOB INDEX FOLDER."""

import os
import sys
from datetime import timedelta
from pathlib import Path
from unittest import mock

import dense
import torch
import torch.distributed as dist

import torch_relunmd as nmd
from torch_relunmd.kernels import sampled
from torch_relunmd.optim.lbfgs import policy

X = dense.sparse_noise(61, 45)
KNOWN = dense.random_mask(61, 45, 0.9)
GRAPH = torch.eye(300, dtype=torch.float64) + torch.eye(300).roll(1, 0)
COUNTS = dense.sparse_noise(900, 700, threshold=2.3) * dense.gaussian(900, 1).exp()
FITS = {
    "auto": {},
    "ebcd": {"solver": "ebcd"},
    "bcd with l2 and offset": {"solver": "bcd", "l2": 0.3, "offset": "learn"},
    "ebcd with offset": {"solver": "ebcd", "offset": "learn"},
    "l2, offset and mask": {"l2": 0.3, "offset": "learn", "mask": KNOWN},
    "huber": {"loss": "huber"},
    "kl, weights and a mask": {"loss": "kl", "weights": X + 1, "zero_weight": 0.5, "mask": KNOWN},
    "svd start": {"init": "svd"},
    "nuclear start": {"init": "nuclear"},
    "ratio": {"rank": None, "ratio": 0.5},
    "graph": {"X": GRAPH, "max_iter": 5},
    "sampled rounds": {"X": COUNTS, "cut": 300, "max_iter": 4, "large": True},
    "sampled, with a mask": {
        "X": COUNTS,
        "mask": dense.random_mask(900, 700, 0.9),
        "offset": "learn",
        "l2": 0.1,
        "max_iter": 3,
        "large": True,
    },
    "fewer rows than the rank": {"cut": 2},
    "ebcd on fewer rows than the rank": {"cut": 2, "solver": "ebcd"},
    "a block of zeros": {"X": torch.cat([0 * X[:17], X[17:] * 1e6])},
    "rank search": {"X": dense.planted(61, 45)[0], "rank": None, "max_error": 1e-6, "max_iter": 99},
}


def fit(index, X=X, cut=17, mask=None, weights=None, large=False, **options):
    """The fit in one process if ``index`` is None, else that process's share of it."""
    if large:
        with (
            mock.patch.multiple(policy, LARGE=0, MOST_SAMPLED=9),
            mock.patch.object(sampled, "_LEAST_ENTRIES", 0),
        ):
            return fit(index, X, cut, mask, weights, **options)
    rows = {None: slice(None), 0: slice(cut), 1: slice(cut, None)}[index]
    return nmd.decompose(
        X[rows],
        mask=None if mask is None else mask[rows],
        weights=None if weights is None else weights[rows],
        process_group=None if index is None else dist.group.WORLD,
        **{"rank": 4, "max_iter": 25} | options,
    )


def own_solver(index, name):
    target = nmd.Target(X.tensor_split([17])[index], process_group=dist.group.WORLD)
    model = nmd.ReLUNMD(target.shape, 4, seed=index, dtype=torch.float64)
    return model, getattr(nmd.optim, name)(model, target)


def message(action):
    try:
        action()
    except (ValueError, RuntimeError) as error:
        return str(error)
    return "no error"


def everything(index, folder):
    found = {}
    for name, options in FITS.items():
        result = fit(index, **options)
        found[name] = result.model().detach(), result.model.H.detach(), result.error
    long = fit(index, max_iter=400, stall=0)
    found["long"] = long.model().detach(), long.model.H.detach(), long.error
    for name, data in ("penalty", X), ("penalty for links", (X > 0).double()):
        chosen = fit(index, data, l2="auto", max_iter=5)
        found[name] = chosen.l2, chosen.model.H.detach()
    found["clocks"] = fit(index, max_iter=None, max_time=[100, 0][index]).stop_reason
    for name in "ScaledLBFGS", "EBCD":
        ends = []
        for steps in 22, 0:
            model, solver = own_solver(index, name)
            assert solver.load_checkpoint(folder / name) == (not steps)
            for _ in range(steps):
                solver.step()
            solver.save_checkpoint(folder / name)
            for _ in range(6):
                solver.step()
            ends.append(model.state_dict())
        found[name] = ends
    bad = X.clone()
    bad[20, 3] = torch.nan
    found["nan"] = message(lambda: fit(index, bad))
    found["columns"] = message(lambda: fit(index, X[:, index:]))
    found["solver"] = message(lambda: fit(index, solver="em"))
    found["symmetric"] = message(lambda: fit(index, GRAPH, symmetric=True))
    torch.save(found, folder / f"{index}.pt")


def outwait(index, folder):
    group = dist.new_group(timeout=timedelta(seconds=3))
    target = nmd.Target(X, process_group=group)
    if index == 0:
        torch.save(message(lambda: nmd.decompose(target, 2)), folder / "said.pt")
    dist.barrier()


def default_backend(index, folder):
    torch.save(fit(index).error, folder / f"{index}.pt")


def die_while_saving(index, folder):
    model, solver = own_solver(index, "ScaledLBFGS")
    for _ in range(5):
        solver.step()
    solver.save_checkpoint(folder / "fit")
    torch.save(model.state_dict(), folder / f"saved{index}.pt")
    solver.step()
    if index == 1:
        os.fsync = lambda descriptor: os._exit(9)
    solver.save_checkpoint(folder / "fit")


def die_while_stepping(index, folder):
    _, solver = own_solver(index, "EBCD")
    for step in range(10):
        solver.step()
        if index == 1 and step == 3:
            os._exit(9)


def resume(index, folder):
    model, solver = own_solver(index, "ScaledLBFGS")
    assert solver.load_checkpoint(folder / "fit")
    torch.save(model.state_dict(), folder / f"resumed{index}.pt")


if __name__ == "__main__":
    job, index, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
    torch.set_num_threads(1)
    store = dist.FileStore(str(folder / f"{job}.store"), 2)
    backend = None if job == "default_backend" else "gloo"
    dist.init_process_group(
        backend, store=store, rank=index, world_size=2, timeout=timedelta(seconds=60)
    )
    globals()[job](index, folder)
    dist.destroy_process_group()
