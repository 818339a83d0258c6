import pytest

from torch_relunmd.kernels import native, tiling

INSTRUCTION_SETS = range(native.library().instructions + 1) if native.library() else []


@pytest.fixture(params=["torch", *INSTRUCTION_SETS])
def variant(request, monkeypatch):
    """Plain torch in small tiles, or the kernel for one instruction set."""
    if request.param == "torch":
        monkeypatch.setattr(native, "library", lambda: None)
        monkeypatch.setattr(tiling, "_CPU_TILE_ENTRIES", 2000)
    else:
        monkeypatch.setattr(native.library(), "instructions", request.param)
