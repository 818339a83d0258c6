"""Other losses and weights, against planted matrices."""

import json
import pickle

import dense
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from pass_cases import Cauchy
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd.cli import main
from torch_relunmd.optim.registry import SOLVERS
from torch_relunmd.sklearn import NMD

_, W, H = dense.planted(200, 150, 4)
TRUTH = (W @ H - 1).relu()
NOISE = dense.gaussian(200, 150, seed=7)
SPIKED = TRUTH + 100 * dense.random_mask(200, 150, 0.01)
SPREAD = 0.01 + 0.49 * dense.random_mask(200, 150, 0.3)
NOISY = (TRUTH + SPREAD * NOISE).clamp(min=1e-3) * (TRUTH > 0)
COUNTS = torch.poisson(TRUTH, torch.Generator().manual_seed(0))
CASES = {
    "huber": (SPIKED, {"loss": "huber"}, 0.1),
    "weights": (NOISY, {"weights": SPREAD**-2, "zero_weight": 1e4}, 0.1),
    "kl": (COUNTS, {"loss": "kl"}, 0.8),
    "a user's": (SPIKED, {"loss": Cauchy(1.0)}, 0.1),
}


def distance(X, truth=TRUTH, **options):
    fit = nmd.decompose(X, **{"rank": 5, "max_iter": 200} | options)
    assert fit.error == pytest.approx(dense.relative_error(fit.model(), X, options.get("mask")))
    assert (
        fit.history[-1].error
        == fit.error
        == pytest.approx(fit.model.error(X, mask=options.get("mask")))
    )
    return dense.relative_error(fit.model(), truth)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "shared", [{}, {"rank": 4, "offset": "learn", "mask": dense.random_mask(200, 150, 0.9, seed=1)}]
)
def test_the_fitting_loss_comes_nearer_the_truth_than_squares(case, shared):
    X, options, gain = CASES[case]
    assert distance(X, **options, **shared) < gain * distance(X, **shared)


def test_the_symmetric_and_the_signed_model_resist_spikes(back_end):
    spikes = 100 * dense.random_mask(80, 80, 0.005)
    gram, shrunk = (
        dense.planted_symmetric(80)[0],
        torch.nn.functional.softshrink(W[:80] @ H[:, :80], 1),
    )
    assert distance(gram + spikes + spikes.T, gram, rank=3, symmetric=True, loss="huber") < 0.05
    assert (
        distance(shrunk + spikes, shrunk, rank=4, signed=True, loss="huber", max_iter=1000) < 0.05
    )


@pytest.mark.parametrize("loss", ["huber", "kl"])
@pytest.mark.parametrize("size", [1e-30, 3e28])
def test_the_scale_comes_from_the_data(loss, size):
    plain, scaled = (
        nmd.decompose(k * COUNTS.float(), 5, loss=loss, max_iter=150) for k in (1, size)
    )
    assert scaled.model.loss.scale == pytest.approx(size * plain.model.loss.scale, rel=1e-3)
    assert scaled.error == pytest.approx(plain.error, rel=0.01)


def test_only_the_weights_of_nonzeros_count_however_they_are_given():
    weights = SPREAD.where(NOISY > 0, torch.nan)
    kinds = weights.numpy(), weights.nan_to_num().to_sparse(), sp.csc_array(SPREAD.numpy())
    wanted = nmd.decompose(NOISY, 3, weights=weights, max_iter=9).model()
    for kind in kinds:
        assert torch.equal(
            nmd.decompose(NOISY.to_sparse(), 3, weights=kind, max_iter=9).model(), wanted
        )
    stack = nmd.decompose(
        NOISY.expand(2, -1, -1), 3, weights=torch.stack([weights, NOISY]), max_iter=9
    )
    assert torch.equal(stack.model[0](), wanted)


def test_a_weight_of_zero_hides_an_entry():
    assert distance(SPIKED, weights=SPIKED < 50, max_iter=400) < 0.02


def test_a_sparse_matrix_stays_sparse():
    X = sp.random_array((3000, 2000), density=0.001, rng=0)
    with dense.LargestTensor() as largest:
        nmd.decompose(X, 2, loss="kl", weights=X, zero_weight=0.1, max_iter=3)
    assert largest.entries < 3000 * 2000 / 2


@pytest.mark.parametrize("case", ["huber", "kl", "a user's"])
def test_a_saved_model_encodes_with_its_loss(case, tmp_path):
    X, options, _ = CASES[case]
    model = nmd.decompose(X, 5, zero_weight=0.5, max_iter=200, **options).model
    nmd.save(model, tmp_path / "model")
    for loaded in nmd.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert (type(loaded.loss), vars(loaded.loss)) == (type(model.loss), vars(model.loss))
        assert loaded.zero_weight == 0.5
    codes = loaded.encode(X[:40], max_iter=100)
    assert dense.relative_error((codes @ model.H).relu(), model.rows(slice(40)).detach()) < 0.03


def test_a_model_whose_loss_is_not_defined_loads_but_is_not_fitted(tmp_path):
    model = nmd.ReLUNMD((5, 4), 2)
    model.loss = type("Passing", (Cauchy,), {})(2.0)
    nmd.save(model, tmp_path / "model")
    type(model.loss).__name__ = "Gone"
    nmd.save(nmd.load(tmp_path / "model"), tmp_path / "model")
    loaded = nmd.load(tmp_path / "model")
    assert torch.equal(loaded(), model())
    with pytest.raises(ValueError, match=r"Passing.*define that class"):
        loaded.encode(torch.ones(1, 4))


def test_the_latent_loss_follows_the_model():
    model = nmd.ReLUNMD(COUNTS.shape, 3, seed=0, dtype=torch.float64)
    model.loss, model.zero_weight = nmd.optim.Huber(0.5), 0.2
    theta = model.latent()
    costs = torch.nn.functional.huber_loss(
        theta, dense.project(theta, COUNTS).detach(), reduction="none", delta=0.5
    )
    losses = (
        model.latent_loss(COUNTS, weights=SPREAD),
        (2 * costs * SPREAD.where(COUNTS > 0, 0.2)).sum(),
    )
    assert_close(*losses)
    assert_close(*(torch.autograd.grad(loss, [model.W, model.H]) for loss in losses))


def test_a_solver_follows_a_change_of_loss_and_refuses_the_state_of_another():
    model = nmd.decompose(SPIKED, 5, loss="huber", max_iter=100).model
    solver = nmd.optim.ScaledLBFGS(model, SPIKED)
    assert solver.step() < 0.1 * dense.true_loss(model.latent(), SPIKED)
    state, model.loss = solver.state_dict(), "squared"
    assert solver.step().item() == pytest.approx(dense.true_loss(model.latent(), SPIKED).item())
    with pytest.raises(ValueError, match=r"for loss.*Huber"):
        solver.load_state_dict(state)


@pytest.mark.xfail(strict=True, reason="a long descent ends by fitting a spike")
def test_the_transformer_resists_spikes():
    transformer = NMD(5, loss="huber", max_iter=200)
    rebuilt = transformer.inverse_transform(transformer.fit_transform(SPIKED.numpy()))
    assert dense.relative_error(torch.from_numpy(rebuilt), TRUTH) < 0.05


def test_the_transformer_and_the_command_take_weights(tmp_path, capsys):
    transformer = NMD(5, max_iter=400)
    codes = transformer.fit_transform(SPIKED.numpy(), weights=(SPIKED < 50).numpy())
    assert (
        dense.relative_error(torch.from_numpy(transformer.inverse_transform(codes)), TRUTH) < 0.05
    )
    for name, matrix in ("x", SPIKED), ("w", 1 / (1 + SPIKED)):
        np.save(tmp_path / f"{name}.npy", matrix.numpy())
    options = [
        "-r",
        "5",
        "--max-iter",
        "200",
        "--loss",
        "huber",
        "--loss-scale",
        "0.5",
        "--zero-weight",
        "0.7",
        "--json",
    ]
    files = [tmp_path / "x.npy", "--weights", tmp_path / "w.npy", "-o", tmp_path / "model"]
    assert main(["fit", *options, *map(str, files)]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["loss"], facts["loss_scale"], facts["zero_weight"]) == ("huber", 0.5, 0.7)
    assert dense.relative_error(nmd.load(tmp_path / "model")(), TRUTH) < 0.05


@pytest.mark.parametrize("solver", sorted(SOLVERS.keys() - {"auto", "lbfgs"}))
@pytest.mark.parametrize("options", [{"loss": "kl"}, {"zero_weight": 2}, {"weights": torch.eye(4)}])
def test_a_published_solver_says_that_it_fits_only_squares(solver, options):
    with pytest.raises(ValueError, match="fits only loss"):
        nmd.decompose(torch.eye(4), 2, solver=solver, symmetric="apb" in solver, **options)


class Likelihood(nmd.optim.Loss):
    def cost(self, fitted, x):
        return fitted.exp() - x * fitted


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"weights": -torch.eye(3)}, r"weights has negative.*\(0, 0\)"),
        ({"weights": torch.eye(3).to_sparse() * torch.nan}, "weights has.*NaN"),
        ({"weights": np.full((3, 3), np.inf)}, "weights has.*infinite"),
        ({"weights": torch.ones(3, 2)}, "weights has shape"),
        ({"zero_weight": -1}, "zero_weight must"),
        ({"zero_weight": float("nan")}, "zero_weight must"),
        ({"loss": "l1"}, "one of squared, huber, kl"),
        ({"loss": "kl", "signed": True}, "for counts"),
        ({"loss": Likelihood()}, "must be 0 where fitted equals x"),
    ],
)
def test_bad_input_is_named(options, said):
    with pytest.raises(ValueError, match=said):
        nmd.decompose(torch.eye(3), 2, **options)
