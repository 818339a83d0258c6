"""The fit of a thin product through a ReLU."""

import copy
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional

import torch_relunmd as nmd
from torch_relunmd.optim.activations import RowSample


@pytest.fixture
def problem():
    torch.manual_seed(0)
    A = torch.randn(3000, 10) @ torch.randn(10, 10) + 2
    weight = torch.randn(40, 3) @ torch.randn(3, 10)
    return weight, -(A @ weight.T).quantile(0.8, 0), A


def solved(problem, rank=3, steps=2, model=None, **options):
    model = model or nmd.ActivationNMD(10, 40, rank)
    solver = nmd.optim.WhitenedAdam(model, *problem, **options)
    return model, solver, [float(solver.step()) for _ in range(steps)]


def test_it_finds_a_planted_answer_from_a_random_start(problem):
    weight, bias, A = problem
    model = nmd.ActivationNMD(10, 40, 3)
    model.U.data.normal_(0, 0.1)
    model.V.data.normal_()
    *_, losses = solved(problem, steps=16, model=model)
    wanted = (A @ weight.T + bias).relu()
    assert (model(A) - wanted).norm() < 0.02 * wanted.norm()
    assert losses[-1] < 0.01 * losses[0]


@pytest.mark.parametrize("loss", ["true", "support"])
def test_the_gradients_are_those_of_the_stated_loss(problem, loss, monkeypatch):
    monkeypatch.setattr("torch_relunmd.optim.activations.solver._LEAK", 0.0)
    _, solver, _ = solved(problem, rank=2, steps=0, loss=loss, importance=torch.rand(40))
    U, V, b = (own.detach().requires_grad_() for own in solver._read())
    theta, X = solver._layer.inputs[:50] @ U @ V + b, solver._X[:50]
    if loss == "true":
        ((theta.relu() - X) * solver._worth).square().sum().backward()
    else:
        (functional.softplus(4 * theta) + X * functional.softplus(-4 * theta)).sum().backward()
    means, squares = ([torch.zeros_like(own) for own in (U, V, b)] for _ in range(2))
    with torch.no_grad():
        solver._update(
            [U, V, b], torch.arange(50), {"updates": 0, "means": means, "squares": squares}
        )
    assert torch.cosine_similarity(means[0].flatten(), U.grad.flatten(), 0) > 0.9999
    got, wanted = torch.vstack(means[1:]), torch.vstack([V.grad, b.grad])  # each unit has a scale
    assert torch.cosine_similarity(got, wanted, 0)[wanted.norm(dim=0) > 1e-4].min() > 0.999


def test_a_fit_resumes_exactly_in_fresh_objects_and_in_copies(problem):
    unbroken, *_ = solved(problem, rank=2, steps=3)
    model, solver, _ = solved(problem, rank=2, steps=2)
    fresh, resumed, _ = solved(problem, rank=2, steps=0)
    fresh.load_state_dict(model.state_dict())
    resumed.load_state_dict(solver.state_dict())
    twins = copy.deepcopy((model, solver)), pickle.loads(pickle.dumps((model, solver)))
    for own, own_solver in (fresh, resumed), *twins:
        own_solver.step()
        assert all(map(torch.equal, own.parameters(), unbroken.parameters()))


def test_a_frozen_factor_stays_and_the_global_generator_is_left_alone(problem):
    model, solver, _ = solved(problem, rank=2, steps=0)
    before, state = copy.deepcopy(model), torch.get_rng_state()
    model.U.requires_grad_(False)
    solver.step()
    assert torch.equal(model.U, before.U)
    assert not torch.equal(model.V, before.V)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("index", "change", "words"),
    [
        (0, lambda weight: weight.T, r"weight must be a \(40, 10\)"),
        (1, lambda bias: bias / 0, "bias holds NaN"),
        (2, lambda A: [A, A * torch.nan], "inputs hold NaN"),
        (2, lambda A: [], "no rows"),
        (2, lambda A: A[:, :5], "inputs must be"),
    ],
)
def test_bad_input_is_named(problem, index, change, words):
    with pytest.raises(ValueError, match=words):
        solved([change(own) if i == index else own for i, own in enumerate(problem)])


@given(st.lists(st.integers(0, 60), min_size=1, max_size=12).filter(sum), st.integers(1, 50))
def test_a_sample_is_bounded_and_does_not_depend_on_the_batches(sizes, capacity):
    rows = torch.arange(float(sum(sizes)))[:, None]
    whole, streamed = RowSample(capacity), RowSample(capacity)
    whole.add(rows)
    for batch in rows.split(sizes):
        streamed.add(batch)
        assert sum(map(len, streamed._rows)) <= 1.25 * capacity
    assert torch.equal(streamed.rows(), whole.rows())
    assert len(streamed.rows().unique()) == min(capacity, len(rows))


def test_a_sample_is_spread_over_the_stream_and_owns_its_rows():
    sample, buffer = RowSample(2000), torch.empty(500, 1)
    for number in range(40):
        sample.add(buffer.fill_(number))
    assert sample.rows().long().flatten().bincount(minlength=40).min() > 25
