"""The Triton back end: on a CUDA device if there is one, and else in Triton's interpreter."""

import functools
import importlib.util
import json
import math
import os
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import dense
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pass_cases import cases, check, check_objective, objective_cases

import torch_relunmd as nmd
from torch_relunmd import deadline
from torch_relunmd.kernels import Factors, Objective, residual_pass
from torch_relunmd.kernels.cuda import trial
from torch_relunmd.kernels.interface import Entries

pytest.importorskip("triton")

from torch_relunmd.kernels.cuda import fused

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
few = settings(max_examples=12)  # the interpreter takes a twentieth of a second for each tile
# Per block of threads, from the CUDA C++ Programming Guide's table of compute capabilities.
SHARED_BYTES, REGISTERS = {80: 163 * 1024, 90: 227 * 1024}, 64 * 1024


@pytest.fixture(autouse=True)
def switched_on(monkeypatch):
    monkeypatch.setenv("RELUNMD_KERNEL", "triton")


@pytest.fixture(params=[False, True], ids=["atomic", "deterministic"])
def deterministic(request):
    torch.use_deterministic_algorithms(request.param, warn_only=True)
    yield request.param
    torch.use_deterministic_algorithms(False)


@pytest.fixture
def untried(monkeypatch):
    monkeypatch.setattr(trial, "_tried", functools.cache(trial._tried.__wrapped__))


def back_end(**options):
    return type(residual_pass(nmd.Target(torch.eye(3), device=DEVICE, **options)))


def test_it_serves_every_model():
    assert back_end() is back_end(dtype=torch.float64) is back_end(signed=True) is fused.TritonPass


@few
@given(case=cases(longest=100), programs=st.sampled_from([1, 5, 1024]))
def test_the_pass_equals_the_dense_formula(deterministic, case, programs):
    with mock.patch.object(fused, "_PROGRAMS", programs):
        check(**case, device=DEVICE)


@few
@given(case=cases(symmetric=True, longest=100), diagonal=st.booleans())
def test_the_symmetric_pass_equals_the_dense_formula(deterministic, case, diagonal):
    counted = None if diagonal else ~torch.eye(len(case["X"]), dtype=torch.bool)
    check(**case, counted=counted, device=DEVICE, symmetric=True, diagonal=diagonal)


@settings(max_examples=25)
@given(case=objective_cases(longest=50))
def test_every_objective_gives_its_losses_and_their_gradient(deterministic, case):
    check_objective(**case, device=DEVICE)


@pytest.mark.parametrize("known", [None, 0.05, 0.9])
def test_full_rows_beside_empty_ones_across_many_tiles(deterministic, known):
    X = dense.random_mask(70, 99, 0.2).double()
    X[3], X[40:] = 1, 0
    W, H = dense.gaussian(70, 18).sign(), dense.gaussian(18, 99, seed=1).sign()
    known = known and dense.random_mask(70, 99, known, seed=1)
    with mock.patch.object(fused, "_PROGRAMS", 6):
        check(X, known, Factors(W, H, -2.0), H.T, W.T, 0.5, False, torch.float32, device=DEVICE)


def test_a_deterministic_pass_gives_each_row_of_a_product_to_one_program(deterministic):
    sweep = residual_pass(nmd.Target(torch.eye(40, 70), device=DEVICE))
    W, H = torch.ones(40, 2, device=DEVICE), torch.ones(2, 70, device=DEVICE)
    with mock.patch.object(fused.kernel, "residual_kernel") as kernel:
        sweep(Factors(W, H), right=H.T, left=W.T)
    grids = [call.args[0] for call in kernel.__getitem__.call_args_list]
    left_widths = [call.args[3].shape[1] for call in kernel.__getitem__().call_args_list]
    assert (grids, left_widths) == (
        ([(2, 1), (3, 1)], [0, 0]) if deterministic else ([(2, 3)], [2])
    )


def test_a_nan_in_the_factors_shows_in_the_loss():
    W, H = -torch.ones(50, 2, device=DEVICE), torch.ones(2, 40, device=DEVICE)
    W[31, 1] = torch.nan
    found = residual_pass(nmd.Target(torch.eye(50, 40), device=DEVICE))(Factors(W, H))
    assert math.isnan(found.latent_loss)
    assert math.isnan(found.true_loss)


def test_a_fit_finds_a_planted_matrix():
    X = dense.planted(30, 28, 2)[0]
    fit = nmd.decompose(X, 2, device=DEVICE)
    assert dense.relative_error(fit.model().cpu(), X) <= 1e-4


def test_it_allocates_nothing_as_large_as_the_matrix():
    sweep = residual_pass(nmd.Target(torch.eye(96), device=DEVICE))
    W = torch.ones(96, 2, device=DEVICE)
    with dense.LargestTensor() as largest:
        sweep(Factors(W, W.T), right=W, left=W.T)
    assert largest.entries <= 97 * 8  # the interpreter sees the row starts as bytes


def test_factors_that_do_not_match_never_reach_the_kernel():
    sweep = residual_pass(nmd.Target(torch.ones(4, 5), device=DEVICE))
    with pytest.raises(ValueError, match="needs a"):
        sweep(Factors(torch.ones(3, 2, device=DEVICE), torch.ones(2, 5, device=DEVICE)))


def a_wrong_product(launch):
    def wrong(*arguments):
        sums, E_right, left_E_t = launch(*arguments)
        left_E_t[-1, -1] += 1
        return sums, E_right, left_E_t

    return wrong


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        (a_wrong_product, "result differs"),
        (lambda launch: mock.Mock(side_effect=RuntimeError("ptxas failed")), "ptxas failed"),
    ],
)
def test_a_faulty_kernel_is_replaced_after_one_warning(untried, monkeypatch, fault, said):
    monkeypatch.setattr(fused, "_launch", fault(fused._launch))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        errors = [nmd.decompose(dense.planted()[0], 3, device=DEVICE).error for _ in range(2)]
    assert max(errors) <= 1e-4
    assert [said in str(own.message) for own in caught] == [True]


def with_a_fault(folder, right, wrong):
    """A copy of the kernel, with one piece of its source replaced."""
    paths = [Path(fused.__file__).with_name(name) for name in ("objective.py", "kernel.py")]
    assert sum(path.read_text().count(right) for path in paths) == 1
    modules = []
    for path in paths:
        (folder / path.name).write_text(path.read_text().replace(right, wrong))
        spec = importlib.util.spec_from_file_location(fused.__name__, folder / path.name)
        modules.append(importlib.util.module_from_spec(spec))
        spec.loader.exec_module(modules[-1])
    modules[1].costs = modules[0].costs
    return modules[1]


@pytest.fixture
def honours_tf32(monkeypatch):
    """The interpreter would multiply in full precision, whatever it is asked for."""
    from triton.runtime.interpreter import InterpreterBuilder, TensorHandle

    def rounded(operand):
        bits = np.ascontiguousarray(operand.data).view(np.int32) + (1 << 12) & -(1 << 13)
        return TensorHandle(bits.view(np.float32), operand.dtype)

    def create_dot(self, a, b, sums, precision, *rest, exact=InterpreterBuilder.create_dot):
        operands = map(rounded, (a, b)) if precision.name == "TF32" else (a, b)
        return exact(self, *operands, sums, precision, *rest)

    monkeypatch.setattr(InterpreterBuilder, "create_dot", create_dot)


FAULTS = {
    "one tile": ("first += COLUMNS", "first = end"),
    "one load of entries": ("most = tl.max(found)", "most = 0 * most"),
    "no search for the span": ("tl.where(first > 0, stop, low)", "low"),
    "part of the rank": ("range(0, rank, DEPTH)", "range(0, 2 * DEPTH, DEPTH)"),
    "TF32 in theta": ('theta, input_precision="ieee"', 'theta, input_precision="tf32"'),
    "TF32 in the products": ('block, input_precision="ieee"', 'block, input_precision="tf32"'),
    "the mask's cursor stays": ("in_mask, mask_cursor =", "in_mask, _ ="),
    "the lower side ends early": ("(end, top + ROWS)", "(end, top)"),
    "Huber's loss is squared": ("LOSS == _HUBER", "LOSS == -1"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_kernel_that_is_broken_on_purpose_is_noticed(
    untried, honours_tf32, monkeypatch, tmp_path, fault
):
    monkeypatch.setattr(fused, "kernel", with_a_fault(tmp_path, *FAULTS[fault]))
    with pytest.warns(RuntimeWarning, match="result differs"):
        assert back_end() is not fused.TritonPass


def test_a_time_limit_is_not_held_against_the_kernel(untried, monkeypatch):
    monkeypatch.setattr(trial, "cases", lambda: [trial.Case(Objective(), (3, 3))])
    with deadline.until(0):
        assert back_end() is fused.TritonPass


def test_a_missing_triton_is_named(untried, monkeypatch):
    monkeypatch.setitem(sys.modules, fused.__name__, None)
    with pytest.warns(RuntimeWarning, match="ModuleNotFoundError"):
        assert back_end() is not fused.TritonPass


@pytest.mark.parametrize(("seconds", "kept"), [(1.0, True), (9.0, False)])
def test_a_slow_kernel_is_replaced(untried, monkeypatch, seconds, kept):
    clock = iter([0, seconds, 0, 2.0])  # the kernel's pass, and then plain torch's
    monkeypatch.setattr(trial, "time", mock.Mock(perf_counter=lambda: next(clock)))
    monkeypatch.setattr(trial, "cases", list)
    monkeypatch.setattr(trial, "_TIMED", (8, 2))
    monkeypatch.setattr(trial, "_TIMINGS", 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = trial._tried(torch.device(DEVICE), torch.float32, timed=True)
    assert (found is fused.TritonPass) == kept
    assert ["4.5 times as long" in str(own.message) for own in caught] == [True] * (not kept)


@pytest.mark.parametrize("choice", ["", "triton", "torch"])
def test_the_switch_decides_whether_it_is_tried_and_timed(deterministic, monkeypatch, choice):
    monkeypatch.setenv("RELUNMD_KERNEL", choice)
    on_cuda = mock.Mock(shape=(3, 3), values=mock.Mock(is_cuda=True))
    with mock.patch.object(trial, "_tried") as tried:
        trial.trusted_back_end(Entries(on_cuda, None))
    timed = [call.args[2] for call in tried.call_args_list]
    assert timed == {"": [not deterministic], "triton": [False], "torch": []}[choice]


def test_each_variant_compiles_within_the_limits_of_sm_80_and_sm_90(tmp_path):
    script = Path(__file__).with_name("triton_binaries.py")
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    binaries = json.loads(done.stdout)
    assert len(binaries) == 10
    for needs in binaries:
        assert needs["spilled bytes"] == 0
        assert 0 < needs["shared bytes"] <= SHARED_BYTES[needs["capability"]] / 2
        assert 0 < needs["registers"] * needs["threads"] <= REGISTERS / 2  # two programs at a time
        assert needs["serves other sizes"]
        assert not needs["uses tf32"]
