"""No setting of the whole process changes a result, and none is changed by one."""

import contextlib
import threading

import pytest
import torch
from environment import uses
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_relunmd as nmd
from torch_relunmd import native
from torch_relunmd.linalg import exact_arithmetic, without_autocast

CPU = torch.device("cpu")
CUDA, MKLDNN = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul
LOWERINGS = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(CUDA, "allow_tf32", True),
    "cuda": lambda: setattr(CUDA, "fp32_precision", "tf32"),
    "mkldnn": lambda: setattr(MKLDNN, "fp32_precision", "bf16"),
    "every back end": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
}


@pytest.fixture(autouse=True)
def tidy():
    yield
    torch.set_float32_matmul_precision("highest")
    torch.backends.fp32_precision = CUDA.fp32_precision = MKLDNN.fp32_precision = "none"


def is_lowered():
    return bool({CUDA.fp32_precision, MKLDNN.fp32_precision} & {"tf32", "bf16"})


class TensorCores(TorchDispatchMode):
    """Rounds the operands of float32 products to 10 bits, whenever a back end may."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        product = function.overloadpacket.__name__ in ("mm", "bmm", "addmm", "addmm_")
        if product and is_lowered() and args[-1].dtype == torch.float32:
            bits = ((side.contiguous().view(torch.int32) + 4096) & -8192 for side in args[-2:])
            args = (*args[:-2], *(side.view(torch.float32) for side in bits))
        return function(*args, **(kwargs or {}))


@contextlib.contextmanager
def tensor_cores():
    LOWERINGS["high"]()
    with TensorCores():
        yield


@contextlib.contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


SETTINGS = {
    "tensor cores": tensor_cores,
    "autocast": lambda: torch.autocast("cpu", torch.bfloat16),
    "default float64": lambda: default_dtype(torch.float64),
    "default bfloat16": lambda: default_dtype(torch.bfloat16),
    "default device": lambda: torch.device("meta"),
}


@pytest.mark.parametrize("use", uses.USES)
def test_no_setting_changes_a_bit(use, monkeypatch):
    monkeypatch.setattr(native, "library", lambda: None)  # as on every other device
    wanted = uses.USES[use](CPU)
    for name, setting in SETTINGS.items():
        with setting():
            found = uses.USES[use](CPU)
        assert_close(found, wanted, rtol=0, atol=0, msg=lambda text, name=name: f"{name}: {text}")


def settings():
    found = [CUDA.fp32_precision, MKLDNN.fp32_precision, torch.backends.fp32_precision]
    for older in torch.get_float32_matmul_precision, lambda: CUDA.allow_tf32:
        with contextlib.suppress(RuntimeError):  # where the two interfaces disagree
            found.append(older())
    return found


@pytest.mark.parametrize("shield", [exact_arithmetic, without_autocast])
@pytest.mark.parametrize("way", LOWERINGS)
def test_each_lowering_is_lifted_and_comes_back_after_an_error(shield, way):
    LOWERINGS[way]()
    before, A = settings(), uses.X
    with TensorCores():
        rounded = A @ A
        with contextlib.suppress(KeyError), shield(CPU):
            with shield(CPU):
                pass
            exact, inside = A @ A, settings()
            raise KeyError
    assert (exact - A.double() @ A.double()).abs().max() < 1e-3 < (rounded - exact).abs().max()
    assert inside[3:] == ["highest", False]
    assert settings() == before


def test_the_back_ends_go_on_following_the_common_setting():
    LOWERINGS["every back end"]()
    uses.fit(CPU)
    torch.backends.fp32_precision = "ieee"
    assert not is_lowered()


def test_the_first_thread_to_leave_does_not_lower_the_others_precision():
    LOWERINGS["high"]()
    entered, may_leave = threading.Event(), threading.Event()

    def first():
        with exact_arithmetic(CPU):
            entered.set()
            may_leave.wait(60)

    thread = threading.Thread(target=first)
    thread.start()
    assert entered.wait(60)
    with exact_arithmetic(CPU):
        may_leave.set()
        thread.join()
        assert not is_lowered()
    assert torch.get_float32_matmul_precision() == "high"


@pytest.mark.parametrize("autocast", [False, True])
def test_a_model_compiles_whole_and_keeps_its_precision(autocast):
    model = nmd.ReLUNMD((20, 30), 3, seed=0)
    with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
        found = torch.compile(model, backend="eager", fullgraph=True)()
    assert_close(found, (model.W @ model.H).relu())
    assert_close(torch.export.export(model, ()).module()(), found)
