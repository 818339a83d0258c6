import os
from pathlib import Path

import pytest
import scipy.sparse
import torch
from hypothesis import HealthCheck, settings

from torch_relunmd import native
from torch_relunmd.kernels.tiled import tiling

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=60,
    database=None,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")

os.environ["MPLBACKEND"] = "agg"
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # read when Triton is imported

_DATA = Path(os.environ.get("RELUNMD_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture
def data_folder():
    if not _DATA.is_dir():
        pytest.skip("needs the public matrices; set RELUNMD_DATA to their folder")
    return _DATA


@pytest.fixture
def public_matrix(data_folder):
    return lambda name: scipy.sparse.load_npz(data_folder / f"{name}.npz")


@pytest.fixture(params=["fused", "torch"])
def back_end(request, monkeypatch):
    """Runs a test on the compiled kernel and on plain torch."""
    if request.param == "torch":
        monkeypatch.setattr(native, "library", lambda: None)
    return request.param


INSTRUCTION_SETS = range(native.library().instructions + 1) if native.library() else []


@pytest.fixture(params=["torch", *INSTRUCTION_SETS])
def variant(request, monkeypatch):
    """Plain torch in small tiles, or the kernel for one instruction set."""
    if request.param == "torch":
        monkeypatch.setattr(native, "library", lambda: None)
        monkeypatch.setattr(tiling, "_CPU_TILE_ENTRIES", 2000)
    else:
        monkeypatch.setattr(native.library(), "instructions", request.param)


@pytest.fixture
def threads():
    """Sets torch's number of threads for one test."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)
