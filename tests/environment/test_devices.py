"""Every path follows the device of its input."""

import dense
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_relunmd as nmd
from torch_relunmd import native
from torch_relunmd.kernels import Factors, residual_pass
from torch_relunmd.kernels.tiled import tiling
from torch_relunmd.optim.registry import SOLVERS

X = dense.sparse_noise(30, 30)
X = X + X.T
KNOWN = dense.random_mask(30, 30, 0.95)
OPTIONS = [
    *({"solver": name, "symmetric": "apb" in name} for name in SOLVERS),
    *({"init": name, "offset": "learn"} for name in ("svd", "nuclear", "sphere")),
    {"symmetric": True, "exact_diagonal": True, "offset": "learn", "init": "svd"},
    {"mask": KNOWN, "l2": 0.1},
    {"solver": "3b", "solver_options": {"exact": False}},
    {"solver": "em", "mask": KNOWN.to_sparse()},
]
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


def everything(X, folder, **options):
    """A fit, and each thing that a user does with one."""
    model = nmd.decompose(X, 3, max_iter=20, **options).model
    nmd.save(model, folder / "model", half=True)
    model.latent_loss(X).backward()
    return [
        model(),
        model.rows([1, 2]),
        model.entries([1, 2], [2, 2]),
        model.topk([1, 2], 3, exclude=X)[0],
        model.latent_loss(X[3:5], rows=[3, 4]),
        model @ X,
        model.to_sparse().to_dense(),
        model.encode(X.to_sparse_csr(), max_iter=3),
        nmd.load(folder / "model", device=X.device)(),
    ]


@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "-".join(options))
def test_another_default_device_changes_nothing(back_end, tmp_path, options):
    expected = everything(X, tmp_path, **options)
    with torch.device("meta"):
        found = everything(X, tmp_path, **options)
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


@needs_cuda
@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: "-".join(options))
def test_cuda_is_near_the_cpu(tmp_path, options):
    found = everything(X.cuda(), tmp_path, **options)
    assert all(tensor.is_cuda for tensor in found)
    assert dense.relative_error(found[0].cpu(), everything(X, tmp_path, **options)[0]) < 1e-3


class Waits(TorchDispatchMode):
    """Records operations whose result or shape a host would have to wait for."""

    def __init__(self):
        super().__init__()
        self.seen, self.products = [], 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape} & set(function.tags):
            self.seen.append(function)
        self.products += function is torch.ops.aten.mm.out
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("symmetric", [False, True])
def test_no_tile_waits_for_the_host(monkeypatch, symmetric):
    monkeypatch.setattr(native, "library", lambda: None)
    monkeypatch.setattr(tiling, "_CPU_TILE_ENTRIES", 50)
    sweep = residual_pass(nmd.Target(X, mask=KNOWN & KNOWN.T), symmetric=symmetric)
    U = dense.gaussian(30, 3)
    with Waits() as waits:
        sweep(Factors(U, U.T, 0.5), right=U, left=U.T, total=True, leak=0.1)
    assert waits.products > 5
    assert waits.seen == []
