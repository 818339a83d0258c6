"""The latent loss of a last layer, against autograd on the dense scores."""

import dense
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd.nn import functional
from torch_relunmd.nn.functional import latent_loss


class Quartic(nmd.optim.Loss):
    def cost(self, fitted, x):
        return (fitted - x) ** 4


LOSSES = [
    ("squared", lambda miss: miss.square()),
    (nmd.optim.Huber(0.3), lambda d: torch.where(d.abs() < 0.3, d * d, 0.6 * d.abs() - 0.09)),
    (Quartic(), lambda miss: miss**4),
]
KINDS = torch.clone, torch.Tensor.to_sparse_csr, sp.csc_array, torch.Tensor.numpy


def layer(batch=6, features=4, outputs=20, dtype=torch.float64):
    shapes = (batch, features), (outputs, features), (outputs,)
    return [dense.gaussian(*s, seed=i).to(dtype).requires_grad_() for i, s in enumerate(shapes)]


def misses(theta, X, ceiling=None):
    miss = torch.where(X > 0, theta - X, theta.relu())
    return miss if ceiling is None else miss.where(ceiling > X, (theta - ceiling).clamp(max=0))


def with_gradients(loss, tensors):
    return loss, [g.to_dense() for g in torch.autograd.grad(loss.sqrt().sum(), tensors)]


@settings(max_examples=40)
@given(
    shape=st.tuples(st.integers(1, 9), st.integers(1, 20), st.integers(20, 70)),
    loss=st.sampled_from(LOSSES),
    ceiling=st.sampled_from([None, 0.7]),
    reduction=st.sampled_from(["mean", "sum", "none"]),
    known=st.sampled_from([1, 0.9, 0.4]),
    size=st.sampled_from([1, 40]),
    kind=st.sampled_from(KINDS),
    weighted=st.booleans(),
    sparse=st.booleans(),
)
def test_every_option_gives_the_dense_formula(
    back_end, monkeypatch, shape, loss, ceiling, reduction, known, size, kind, weighted, sparse
):
    monkeypatch.setattr(functional, "_CPU_BLOCK", 1)
    monkeypatch.setattr(functional, "_LEAST_OUTPUTS", 32)
    hidden, weight, bias = tensors = layer(*shape)
    X, mask = size * dense.sparse_noise(*shape[::2]), dense.random_mask(*shape[::2], known)
    options = {"weights": kind(X + 1), "zero_weight": 0.4} if weighted else {}
    options |= {"loss": loss[0], "mask": mask, "sparse": sparse}
    found = latent_loss(hidden, weight, kind(X), bias, ceiling, reduction, **options)
    costs = loss[1](misses(hidden @ weight.T + bias, X, ceiling)) * mask
    rows = (costs * (X + 1).where(X > 0, 0.4) if weighted else costs).sum(1)
    wanted = rows if reduction == "none" else getattr(rows, reduction)()
    assert_close(with_gradients(found + 1, tensors), with_gradients(wanted + 1, tensors))


@pytest.mark.parametrize("reduction", ["sum", "none"])
def test_kl_is_the_poisson_deviance(reduction):
    hidden, weight, _ = layer()
    X, bias = dense.sparse_noise(6, 20, threshold=-9), torch.tensor(12.0, dtype=torch.float64)
    theta = hidden @ weight.T + bias
    found = latent_loss(hidden, weight, X, bias, reduction=reduction, loss=nmd.optim.KL(0.5))
    assert_close(found.sum(), (X * (X / theta).log() - X + theta).sum())


@pytest.mark.parametrize(("size", "ceiling"), [(1e-30, None), (1e30, 0.7), (1e8, None)])
def test_targets_may_be_of_any_size_beside_the_scores(back_end, size, ceiling):
    hidden, weight, bias = tensors = layer(dtype=torch.float32)
    X = size * dense.sparse_noise(6, 20).float()
    wanted = misses(hidden @ weight.T + bias, X, ceiling).square().sum() / 6
    found = latent_loss(hidden, weight, X, bias, ceiling)
    assert_close(with_gradients(found, tensors), with_gradients(wanted, tensors))


def test_sparse_features_and_a_sparse_gradient_asked_for_a_computed_weight():
    (hidden, weight, _), X = layer(), dense.sparse_noise(6, 20)
    features = hidden.detach().relu()
    found = latent_loss(features.to_sparse(), weight / weight.norm(), X, sparse=True)
    wanted = misses(features @ weight.T / weight.norm(), X).square().sum() / 6
    assert_close(with_gradients(found, [weight]), with_gradients(wanted, [weight]))


def test_a_graph_decoder_has_one_tensor_on_both_sides():
    Z, offset = layer(20)[0], torch.tensor(-1.0, dtype=torch.float64, requires_grad=True)
    A = dense.random_mask(20, 20, 0.2)
    found = latent_loss(Z.tanh(), Z.tanh(), A.to_sparse(), offset, 1)
    wanted = misses(Z.tanh() @ Z.tanh().T + offset, A.double(), 1).square().sum() / 20
    assert_close(with_gradients(found, [Z, offset]), with_gradients(wanted, [Z, offset]))


@pytest.mark.parametrize("shape", [(), (2, 3), (0,), (2, 0)])
@pytest.mark.parametrize("sparse", [False, True])
def test_any_leading_shape_even_an_empty_one(shape, sparse):
    _, weight, bias = layer()
    hidden, X = dense.gaussian(*shape, 4).requires_grad_(), dense.gaussian(*shape, 20).relu()
    wanted, tensors = misses(hidden @ weight.T + bias, X).square().sum(-1), [hidden, weight, bias]
    for targets in X, X.to_sparse(), sp.csr_array(X.view(-1, 20)):
        rows = latent_loss(hidden, weight, targets, bias, reduction="none", sparse=sparse)
        assert_close(rows, wanted)
        mean = latent_loss(hidden, weight, targets, bias, sparse=sparse)
        assert_close(
            [g.to_dense() for g in torch.autograd.grad(mean, tensors)],
            torch.autograd.grad(wanted.sum() / max(wanted.numel(), 1), tensors, retain_graph=True),
        )
        assert_close(mean, wanted.mean().nan_to_num())


def test_rows_without_labels_and_repeated_labels(back_end):
    hidden, weight, _ = layer()
    theta, X = hidden @ weight.T, torch.zeros(6, 20, dtype=torch.float64)
    assert_close(latent_loss(hidden, weight, X.to_sparse()), theta.relu().square().sum() / 6)
    twice = torch.sparse_coo_tensor([[2, 2], [5, 5]], [1, 1], X.shape, check_invariants=True)
    for ceiling, value in (None, 2), (1, 1):
        X[2, 5] = value
        for targets in twice, twice.coalesce(), sp.coo_array(([1, 1], ([2, 2], [5, 5])), X.shape):
            found = latent_loss(hidden, weight, targets, ceiling=ceiling, reduction="sum")
            assert_close(found, misses(theta, X, ceiling).square().sum())


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_computed_in_single(dtype):
    hidden, weight, bias = tensors = layer(dtype=dtype)
    X = dense.sparse_noise(6, 20).float()
    with torch.autocast("cpu", dtype):
        found = latent_loss(hidden, weight, X, bias)
    wanted = misses(hidden.float() @ weight.float().T + bias.float(), X).square().sum() / 6
    assert_close(found, wanted)
    assert_close(*(torch.autograd.grad(loss, tensors) for loss in (found, wanted)))


def test_a_graph_may_be_retained_but_has_no_second_derivative():
    hidden, weight, bias = layer()
    loss = latent_loss(hidden, weight, dense.sparse_noise(6, 20), bias)
    first, second = (torch.autograd.grad(c * loss, weight, retain_graph=True)[0] for c in (3, 1))
    assert_close(first, 3 * second)
    (slope,) = torch.autograd.grad(loss, hidden, create_graph=True)
    with pytest.raises(RuntimeError, match="second derivative"):
        slope.square().sum().backward()


def test_bad_input_is_named(back_end):
    X = dense.sparse_noise(6, 20)
    good = dict(zip(["hidden", "weight", "bias"], layer(), strict=True), targets=X)

    def spoilt(name, value):
        tensor = good[name].detach().clone()
        tensor.view(-1)[3] = value
        return {name: tensor}

    outside = torch.sparse_coo_tensor([[0], [20]], [1.0], X.shape, check_invariants=False)
    for change, words in [
        *((spoilt(name, torch.nan), rf"{name} has .*NaN.* \((0, 3|3,)\)") for name in good),
        (spoilt("targets", -1), r"targets has negative .* -1 at \(0, 3\)"),
        ({"targets": outside}, "20 is out of the range 0 to 19"),
        ({"targets": X[:5]}, r"shape \(6, 20\)"),
        ({"targets": torch.arange(6)}, "collate_labels"),
        ({"targets": [[1], [2, 3]]}, "collate_labels"),
        ({"weights": -X}, "weights has negative"),
        ({"hidden": X}, r"\(6, 20\), \(20, 4\)"),
        ({"bias": X[0, :3]}, r"\(3,\)"),
        ({"bias": 0.5}, "bias must be a tensor"),
        ({"reduction": "batchmean"}, "reduction"),
        ({"ceiling": 0}, "ceiling"),
        ({"loss": "bce"}, "Unknown loss"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            latent_loss(**good | change)
