"""A tall matrix warms up on a sample of its rows."""

import dense
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_relunmd as nmd
from torch_relunmd.optim.lbfgs import warm_up


@given(m=st.integers(1, 30), stride=st.integers(1, 9))
def test_a_sample_is_every_nth_row(m, stride):
    X = dense.sparse_noise(m, 7)
    target = nmd.Target(X)
    rows, sample = target.every_nth_row(stride)
    assert rows.tolist() == list(range(0, m, stride))
    assert torch.equal(sample.nonzeros.to_dense() * target.scale, X[::stride])


@pytest.mark.parametrize("options", [{}, {"offset": "learn", "l2": 1e-6}, {"ceiling": 2}])
def test_it_starts_as_well_as_from_all_rows_and_finds_a_planted_matrix(monkeypatch, options):
    X = dense.planted(600, 40)[0].clamp(max=options.get("ceiling", 99))
    X[::16, 5] = 0  # a column that the sample does not see
    whole = nmd.decompose(X, 3, max_iter=60, **options)
    monkeypatch.setattr(warm_up, "_LEAST_WORK", 0)
    sampled = nmd.decompose(X, 3, max_iter=60, **options)
    assert sampled.history[1].error != whole.history[1].error
    assert sampled.history[2].error < 1.2 * whole.history[2].error
    assert dense.relative_error(sampled.model(), X) == pytest.approx(whole.error, rel=0.01)
