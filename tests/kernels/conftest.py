import pytest

from torch_relunmd.kernels import native, skipping, tiling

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
def always_skip(monkeypatch):
    """Use a shortlist however small the matrix, and however much of it is positive."""
    monkeypatch.setattr(skipping, "_LEAST_ENTRIES", 0)
    monkeypatch.setattr(skipping, "_WORTHWHILE", 1000)
    monkeypatch.setattr(skipping, "_price", lambda theta: 2.0)
    monkeypatch.setattr(skipping.Skipping, "_capacity", lambda self, theta: 2 * self._size)
