import importlib.util
import types
import warnings

import pytest
import torch
from dense import planted

import torch_relunmd as nmd
from torch_relunmd import native
from torch_relunmd.kernels import Factors, residual_pass


@pytest.fixture
def loads_again(monkeypatch):
    monkeypatch.delenv("RELUNMD_KERNEL", raising=False)
    native.library.cache_clear()
    yield
    native.library.cache_clear()


def test_a_plain_install_has_the_kernel(loads_again):
    assert native.library() is not None


@pytest.mark.parametrize(("system", "can_build"), [("linux", True), ("win32", False)])
def test_without_the_kernel_torch_takes_over_and_says_so_once(
    loads_again, monkeypatch, system, can_build
):
    monkeypatch.setattr(native.loader, "sys", types.SimpleNamespace(platform=system))
    find_spec = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name: None if "_kernel" in name else find_spec(name)
    )
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        errors = [nmd.decompose(planted()[0], 3).error for _ in range(2)]
    assert max(errors) <= 1e-4
    assert len(said) == 1
    assert "plain torch" in str(said[0].message)
    assert ("Reinstall" in str(said[0].message)) == can_build


def test_the_kernel_can_be_switched_off_quietly(loads_again, monkeypatch):
    monkeypatch.setenv("RELUNMD_KERNEL", "torch")
    assert native.library() is None


def test_factors_that_do_not_match_never_reach_the_kernel(loads_again):
    sweep = residual_pass(nmd.Target(torch.ones(4, 5)))
    for W in torch.ones(3, 2), torch.ones(4, 2).double():
        with pytest.raises(ValueError, match="needs a"):
            sweep(Factors(W, torch.ones(2, 5)))
