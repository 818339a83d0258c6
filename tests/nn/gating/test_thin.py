"""Thin factors in the place of a layer that feeds a ReLU."""

import pytest
import torch

import torch_relunmd as nmd
from torch_relunmd.nn.gating import thin
from torch_relunmd.nn.gating.thin import fit_through_relu, model_for


@pytest.fixture
def layer():
    """Clustered inputs, of which each fires few units; the last 1,000 are held out."""
    torch.manual_seed(0)
    A = torch.randn(12, 32)[torch.randint(12, (4000,))] + 0.2 * torch.randn(4000, 32) + 1
    weight = torch.randn(96, 32) / 32**0.5
    return weight, -(A @ weight.T).quantile(0.9, 0), A[:3000], A[3000:]


def error(got, wanted):
    return float((got - wanted).norm() / wanted.norm())


def by_svd(seen, outputs):
    """The outputs, within the four main directions of those that were seen."""
    basis = torch.linalg.svd(seen - seen.mean(0), full_matrices=False).Vh[:4]
    return (outputs - seen.mean(0)) @ basis.T @ basis + seen.mean(0)


def test_it_beats_the_calibrated_svd_across_a_batch_norm(layer):
    weight, bias, A, held_out = layer
    scale, shift = torch.randn(96), torch.randn(96)
    weight, bias = weight / scale[:, None], (bias - shift) / scale
    scale[0] = 0

    def outputs(weight, bias, A=held_out):
        return scale * (A @ weight.T + bias) + shift

    fit = fit_through_relu(weight, bias, 4, iter(A.split(100)), scale=scale, shift=shift)
    seen, wanted = outputs(weight, bias, A), outputs(weight, bias)
    ours = error(outputs(fit.W @ fit.H, fit.bias).relu(), wanted.relu())
    assert (fit.W.shape, fit.H.shape) == ((96, 4), (4, 32))
    theirs = error(by_svd(seen, wanted).relu(), wanted.relu())
    assert ours < 0.7 * theirs
    assert fit.svd_error == pytest.approx(theirs, rel=0.15)
    assert fit.error == pytest.approx(ours, rel=0.15)


def test_important_units_are_fitted_best(layer):
    weight, bias, A, held_out = layer
    importance = torch.where(torch.arange(96) < 3, 1, 1e-3)
    fit = fit_through_relu(weight, bias, 4, A, importance=importance, effort=0.5)
    got, wanted = (
        (held_out @ fit.H.T @ fit.W.T + fit.bias).relu(),
        (held_out @ weight.T + bias).relu(),
    )
    assert error(got[:, :3], wanted[:, :3]) < 0.05


@pytest.mark.parametrize("rows", [1, 3, 500])
@pytest.mark.parametrize("size", [1e-12, 1.0, 1e12])
def test_a_layer_of_low_rank_is_kept_whatever_the_rows_and_their_size(rows, size):
    torch.manual_seed(0)
    weight, A = torch.randn(20, 3) @ torch.randn(3, 12), size * torch.randn(rows, 12)
    A[:, 0] = 0
    fit = fit_through_relu(weight, None, 3, A, effort=0.1)
    assert error(fit.W @ fit.H, weight) < 0.01
    unseen = size * torch.randn(200, 12)
    assert error((unseen @ fit.H.T @ fit.W.T + fit.bias).relu(), (unseen @ weight.T).relu()) < 0.01


def test_a_fit_that_goes_astray_gives_way_to_the_calibrated_svd(layer, monkeypatch):
    weight, bias, A, held_out = layer
    models = []
    monkeypatch.setattr(
        thin, "model_for", lambda *given: models.append(model_for(*given)) or models[0]
    )
    monkeypatch.setattr(nmd.optim.WhitenedAdam, "step", lambda _: models[0].bias.data.add_(1))
    fit = fit_through_relu(weight, bias, 4, A, effort=0.01)
    got = (held_out @ fit.H.T @ fit.W.T + fit.bias).relu()
    wanted = held_out @ weight.T + bias
    theirs = error(by_svd(A @ weight.T + bias, wanted).relu(), wanted.relu())
    assert error(got, wanted.relu()) == pytest.approx(theirs, rel=0.05)


def test_sixteen_bits_autocast_and_inference_mode_change_nothing(layer):
    weight, bias, A, _ = (own.bfloat16() for own in layer)
    wanted = fit_through_relu(weight.float(), bias.float(), 4, A.float(), effort=0.1)
    with torch.inference_mode(), torch.autocast("cpu"):
        assert torch.equal(fit_through_relu(weight, bias, 4, A, effort=0.1).W, wanted.W)
