import pytest

from torch_relunmd.kernels.cpu import skipping


@pytest.fixture
def always_skip(monkeypatch):
    """Use a shortlist however small the matrix, and however much of it is positive."""
    monkeypatch.setattr(skipping, "_LEAST_ENTRIES", 0)
    monkeypatch.setattr(skipping, "_WORTHWHILE", 1000)
    monkeypatch.setattr(skipping, "_price", lambda theta: 2.0)
    monkeypatch.setattr(skipping.Skipping, "_capacity", lambda self, theta: 2 * self._size)
