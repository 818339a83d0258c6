"""The model min(c, max(0, Θ))."""

import json
import pickle

import dense
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd.cli import main
from torch_relunmd.optim.registry import SOLVERS


def models():
    W, H = dense.planted(12, 12)[1:]
    diagonal = dense.gaussian(12, seed=5).abs()
    shared = {"offset": -0.2, "learn_offset": True, "ceiling": 0.9}
    return [
        nmd.ReLUNMD.from_factors(W, H, **shared),
        nmd.SymmetricReLUNMD.from_factors(W, **shared),
        nmd.SymmetricReLUNMD.from_factors(W, diagonal=diagonal, **shared),
    ]


@pytest.mark.parametrize("model", models())
def test_every_view_of_a_model_has_the_ceiling(model):
    wanted, V = model.latent().clamp(0, 0.9), dense.gaussian(12, 2, seed=9)
    if getattr(model, "diagonal", None) is not None:
        wanted = wanted.diagonal_scatter(model.diagonal.clamp(max=0.9))
    every = torch.arange(12)
    assert (wanted == 0.9).sum() > 10
    assert_close(model(), wanted)
    assert_close(model.rows([3, 1]), wanted[[3, 1]])
    assert_close(model.entries(every[:, None], every), wanted)
    assert_close(model.to_sparse().to_dense(), wanted)
    assert_close(model @ V, wanted @ V)
    assert_close(pickle.loads(pickle.dumps(model))(), wanted)
    slopes = [
        torch.autograd.grad(own.square().sum(), list(model.parameters()))
        for own in (model @ V, wanted @ V)
    ]
    assert_close(*slopes)
    X = dense.planted_symmetric(12, seed=3)[0].clamp(max=0.9)
    assert model.error(X) == pytest.approx(dense.relative_error(wanted, X))
    assert "ceiling=0.9" in repr(model)


def test_the_latent_loss_lets_entries_at_the_ceiling_go_higher():
    model, X = models()[0], dense.planted(12, 12, seed=4)[0].clamp(max=0.9)
    theta, allowed = model.latent(), (X.where(X > 0, -torch.inf), X.where(X < 0.9, torch.inf))
    wanted = (theta - theta.clamp(*allowed).detach()).square().sum()
    found = model.latent_loss(X)
    assert_close(found, wanted)
    assert_close(*(torch.autograd.grad(own, list(model.parameters())) for own in (found, wanted)))


@pytest.mark.parametrize("solver", sorted(SOLVERS))
def test_a_solver_uses_the_ceiling_or_refuses_it(solver):
    symmetric = "apb" in solver
    X = (dense.planted_symmetric() if symmetric else dense.planted())[0].clamp(max=1.5)
    options = {"solver": solver, "symmetric": symmetric, "max_iter": 150}
    if solver in ("em", "cd"):
        with pytest.raises(ValueError, match=r"cannot fit a model with a ceiling.*ScaledLBFGS"):
            nmd.decompose(X, 3, ceiling=1.5, **options)
        return
    fit = nmd.decompose(X, 3, ceiling=1.5, **options)
    assert fit.error == pytest.approx(dense.relative_error(fit.model(), X))
    gain = 0.97 if solver == "apb" else 0.6  # without momentum, it is far from done
    assert fit.error < gain * nmd.decompose(X, 3, **options).error


@pytest.mark.parametrize("scale", [1e-20, 0.7, 255])
def test_a_saturated_matrix_is_completed_and_encoded(back_end, scale):
    X = dense.planted(70, 60)[0].clamp(max=1) * scale
    known = dense.random_mask(70, 60)
    fit = nmd.decompose(X[:60].where(known[:60], 9.0).numpy(), 3, ceiling=scale, mask=known[:60])
    assert dense.relative_error(fit.model(), X[:60]) < 0.02
    rows = (fit.model.encode(X[60:]) @ fit.model.H).clamp(0, scale)
    assert dense.relative_error(rows, X[60:]) < 0.05


def test_a_ceiling_that_x_holds_in_a_coarser_dtype_is_accepted():
    X = dense.planted()[0].clamp(max=0.1).float()
    assert float(X.max()) > 0.1
    assert nmd.decompose(X, 3, ceiling=0.1, dtype=torch.float64, max_iter=99).error < 0.1


def test_mistakes_are_named():
    X = torch.tensor([[0.0, 1.0], [300.0, 1.0]])
    with pytest.raises(ValueError, match=r"first 300 at \(1, 0\); raise ceiling=1, or clamp X"):
        nmd.decompose(X, 1, ceiling=1)
    with pytest.raises(ValueError, match="raise ceiling=1"):
        nmd.ReLUNMD((2, 2), 1, ceiling=1).encode(X)
    with pytest.raises(ValueError, match="signed model has no ceiling"):
        nmd.decompose(X, 1, ceiling=300, signed=True)
    for wrong in (0, -1, float("nan")):
        with pytest.raises(ValueError, match="ceiling must be finite and above 0"):
            nmd.SymmetricReLUNMD(2, 1, ceiling=wrong)
    state = nmd.optim.BCD(nmd.ReLUNMD((2, 2), 1, ceiling=300), X).state_dict()
    with pytest.raises(ValueError, match=r"for ceiling 300\.0, but this solver has None"):
        nmd.optim.BCD(nmd.ReLUNMD((2, 2), 1), X).load_state_dict(state)


@pytest.mark.parametrize("half", [False, True])
@pytest.mark.parametrize("model", [*models(), nmd.ReLUNMD((3, 4), 2, seed=0)])
def test_a_file_keeps_the_ceiling(tmp_path, model, half):
    nmd.save(model, tmp_path / "model.safetensors", half=half)
    loaded = nmd.load(tmp_path / "model.safetensors")
    assert loaded.ceiling == model.ceiling
    assert_close(loaded(), model(), atol=0.01 * half, rtol=0)


def test_the_command_fits_describes_and_expands_a_model_with_a_ceiling(tmp_path, capsys):
    X = dense.planted()[0].clamp(max=1)
    source, saved, back = (str(tmp_path / name) for name in ("x.npy", "m.safetensors", "y.npy"))
    np.save(source, X.numpy())
    assert main(["fit", source, "-r", "3", "--ceiling", "1", "-o", saved, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["error"] < 1e-3
    assert main(["info", saved, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["ceiling"] == 1
    assert main(["expand", saved, "-o", back]) == 0
    assert dense.relative_error(torch.from_numpy(np.load(back)), X) < 1e-3
    assert main(["fit", source, "-r", "3", "--ceiling", "0.5"]) == 1
    assert "ceiling" in capsys.readouterr().err
