"""Attention maps, packed without a search."""

import dense
import pytest
import torch
from common import rivals
from hypothesis import given
from hypothesis import strategies as st

import torch_relunmd as nmd
from torch_relunmd.packing.quick import quickly_packed


def attention(m, n, rank, sharpness, hidden=lambda i, j: j > i):
    scores = dense.gaussian(m, rank) @ dense.gaussian(rank, n, seed=1) * sharpness / rank**0.5
    mask = hidden(torch.arange(m)[:, None], torch.arange(n)).expand(m, n)
    return scores.masked_fill(mask, -torch.inf).softmax(1).nan_to_num().float()


def over_top_k(packed, A, nbytes):
    rival = dense.relative_error(rivals.by_8_bit_top_k(A, nbytes), A)
    return dense.relative_error(packed(), A) / max(rival, 6e-4)  # that is float16's


MASKS = {
    "none": lambda i, j: j < 0,
    "causal": lambda i, j: j > i,
    "window": lambda i, j: (i - j).abs() > 7,
    "padded on the left": lambda i, j: (j > i) | (j < 3),
    "padded on the right": lambda i, j: j > 20,
}
sides = st.sampled_from([1, 3, 17, 60, 150])


@given(
    sides,
    sides,
    st.sampled_from([1, 4, 32]),
    st.sampled_from([0, 0.1, 2, 10, 1e4]),
    st.sampled_from([*MASKS.values()]),
    st.sampled_from([1300, 2500, 9000]),
)
def test_any_map_keeps_to_its_bytes_and_is_not_far_behind_top_k(
    m, n, rank, sharpness, mask, nbytes
):
    A = attention(m, n, rank, sharpness, mask)
    packed = quickly_packed(A, nbytes)
    assert packed.nbytes <= nbytes
    assert over_top_k(packed, A, nbytes) < 1.3 if A.any() else not packed().any()


@pytest.mark.parametrize("mask", ["none", "causal", "padded on the right"])
def test_thin_scores_are_found_and_effort_finds_them_better(mask):
    A = attention(300, 300, 6, 1.5, MASKS[mask])
    quick = quickly_packed(A, 4000)
    assert quick.form == "softmax"
    assert over_top_k(nmd.pack(A, 4000), A, 4000) < over_top_k(quick, A, 4000) < 0.35
    assert mask != "causal" or not quick().triu(1).any()


def test_empty_rows_stay_empty():
    A = attention(150, 150, 4, 2, MASKS["padded on the left"])
    assert not quickly_packed(A, 2000)()[:3].any()


@pytest.mark.parametrize("change", [lambda A: 2 * A, lambda A: 2 * A - 0.1, lambda A: A / 0])
def test_other_matrices_are_left_to_pack(change):
    assert quickly_packed(change(attention(10, 10, 2, 1)), 2000) is None


def test_more_bytes_are_never_worse_for_a_sharp_head():
    """Its few values between the peaks and the floor are rare in a sample of all."""
    scores = 2 * dense.gaussian(400, 400) + 17 * torch.eye(400)
    A = torch.cat([scores, scores.flip(1), scores.T]).softmax(1).float()
    errors = [dense.relative_error(nmd.pack(A, n, effort=0)(), A) for n in (1 << 15, 1 << 17)]
    assert errors[1] < errors[0] < 1e-4


def test_a_head_of_ones_and_subnormal_numbers():
    A = torch.zeros(40, 40).index_fill(1, torch.tensor(0), 1.0)
    A[7, 3], A[9, 5], A[20, 1] = 1e-44, 3e-41, 1e-30
    assert dense.relative_error(nmd.pack(A, 5000)(), A) < 1e-6
