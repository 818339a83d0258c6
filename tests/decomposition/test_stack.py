"""``decompose`` on a stack, against each matrix alone."""

import itertools
from unittest import mock

import dense
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd.cli import main
from torch_relunmd.decomposition import stopping

PLANTED = torch.stack([dense.planted(30, 24, seed=k)[0] * 10.0 ** (k - 3) for k in range(6)])
NOISE = torch.stack([dense.sparse_noise(seed=k, threshold=0.4 * k) for k in range(6)])
KNOWN = torch.stack([dense.random_mask(30, 24, 0.3 + 0.12 * k, seed=k) for k in range(6)])


def test_planted_matrices_of_any_scale_are_found(back_end):
    X = PLANTED.view(2, 3, 30, 24)
    fit = nmd.decompose(X, 3)
    assert (fit.model.shape, fit.stop_reason) == ((2, 3, 30, 24), "tol")
    for index in itertools.product(range(2), range(3)):
        assert dense.relative_error(fit.model[index](), X[index]) <= 1e-4
        assert fit[index].model is fit.model[index]
    assert fit.error == pytest.approx(dense.relative_error(fit.model(), X))
    assert fit.history[-1].error == pytest.approx(fit.error)


@pytest.mark.filterwarnings("ignore:.*erased the model")  # the sparsest noise is not worth its l2
@settings(max_examples=10)
@given(
    offset=st.sampled_from([0.0, -0.5, "learn"]),
    l2=st.sampled_from([0.0, 0.2]),
    ceiling=st.sampled_from([None, 1.5]),
    loss=st.sampled_from(["squared", "kl"]),
    masked=st.booleans(),
)
def test_each_matrix_takes_the_steps_that_it_would_alone(offset, l2, ceiling, loss, masked):
    options = {"offset": offset, "l2": l2, "ceiling": ceiling, "loss": loss}
    X, masks = NOISE.clamp(max=options["ceiling"] or 99), KNOWN if masked else [None] * 6
    fit = nmd.decompose(X, 3, mask=KNOWN if masked else None, max_iter=40, **options)
    for matrix, mask, found in zip(X, masks, fit.fits, strict=True):
        alone = nmd.decompose(matrix, 3, mask=mask, max_iter=40, **options)
        assert [step.error for step in found.history] == [step.error for step in alone.history]
        assert torch.equal(found.model(), alone.model())


def test_a_matrix_does_not_depend_on_its_neighbours():
    first = nmd.decompose(NOISE, 3, max_iter=30)
    second = nmd.decompose(torch.cat([PLANTED[:4], NOISE[2:3]]), 3, max_iter=30)
    assert_close(first.model[2](), second.model[4]())


@pytest.mark.parametrize(
    "options",
    [
        {"rank": 3, "solver": "ebcd"},
        {"rank": 3, "signed": True},
        {"rank": 3, "symmetric": True},
        {"max_error": 0.9},
    ],
)
def test_every_kind_of_fit_takes_a_stack(options):
    X = NOISE[:4, :24] + NOISE[:4, :24].mT
    fit = nmd.decompose(X, max_iter=8, **options)
    alone = [nmd.decompose(own, max_iter=8, **options).model() for own in X]
    assert torch.equal(fit.model(), torch.stack(alone))


def test_ranks_may_differ():
    X = NOISE[[0, 1, 2] * 3].numpy()
    fit = nmd.decompose(X, ratio=0.8, max_iter=12)
    alone = [nmd.decompose(own, ratio=0.8, max_iter=12) for own in X]
    assert [own.model.rank for own in fit.fits] == [own.model.rank for own in alone]
    assert len({own.model.rank for own in alone}) == 3
    assert [own.error for own in fit.fits] == pytest.approx([own.error for own in alone], rel=0.02)


def test_one_mask_and_one_factor_can_serve_all():
    W, H = dense.gaussian(6, 30, 2), dense.gaussian(2, 24)
    fit = nmd.decompose(NOISE, init=(W, H), mask=KNOWN[3], max_iter=0)
    assert_close(fit.model(), (W @ H).relu())
    assert fit.error == pytest.approx(
        dense.relative_error(fit.model(), NOISE, KNOWN[3].expand(6, -1, -1))
    )


def test_a_matrix_of_zeros_is_exact_and_weighs_nothing():
    X = torch.cat([0 * NOISE[:1], NOISE[:4] * 1e-9])
    fit = nmd.decompose(X, 2, max_iter=5)
    assert not fit.model[0]().any()
    assert fit.error == pytest.approx(dense.relative_error(fit.model(), X))


def test_the_matrices_share_max_time(monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr(stopping, "time", mock.Mock(perf_counter=lambda: next(clock)))
    fit = nmd.decompose(NOISE[:3], 2, solver="bcd", max_time=60)
    assert [own.n_iter for own in fit.fits] == pytest.approx([9, 9, 9], abs=1)
    assert fit.stop_reason == "max_time"


@pytest.mark.parametrize("solver", ["auto", "bcd"])
def test_ctrl_c_gives_every_matrix_its_best_model(monkeypatch, solver):
    calls, check = itertools.count(), stopping.Stopping.check

    def interrupted(*arguments):
        if next(calls) == 20:
            raise KeyboardInterrupt
        return check(*arguments)

    monkeypatch.setattr(stopping.Stopping, "check", interrupted)
    fit = nmd.decompose(NOISE, 2, solver=solver)
    assert {own.stop_reason for own in fit.fits} == {fit.stop_reason} == {"interrupted"}
    assert 1 > fit.error == pytest.approx(dense.relative_error(fit.model(), NOISE))


@pytest.mark.parametrize(
    ("X", "options", "said"),
    [
        (NOISE.index_fill(0, torch.tensor(4), -1), {}, "matrix 4 of the stack.*negative"),
        (NOISE, {"ceiling": 0.1}, "matrix 0 of the stack.*too large"),
        (NOISE, {"mask": KNOWN[:2]}, r"mask is a stack of \(2,\)"),
        (NOISE, {"process_group": object()}, "one process"),
        (NOISE.to_sparse(), {}, "must be dense"),
        (NOISE[:0], {}, "empty"),
        (NOISE, {"solver_options": {"history_size": 0}}, "history_size"),
    ],
)
def test_bad_input_is_named(X, options, said):
    with pytest.raises((ValueError, TypeError), match=said):
        nmd.decompose(X, 2, **options)


@pytest.mark.parametrize("half", [False, True])
def test_a_stack_is_saved_and_loaded(tmp_path, capsys, half):
    X = NOISE.clamp(max=1).view(3, 2, 30, 24)
    model = nmd.decompose(X, 2, offset="learn", ceiling=1, init="svd", max_iter=5).model
    nmd.save(model, tmp_path / "stack", half=half)
    assert dense.relative_error(nmd.load(tmp_path / "stack")(), model().detach()) <= 5e-3 * half
    assert main(["info", str(tmp_path / "stack")]) == 0
    assert "[3, 2, 30, 24]" in capsys.readouterr().out
