import copy
import pickle

import dense
import pytest
import scipy.sparse as sp
import torch
from common import rivals
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd.packing import source
from torch_relunmd.packing.top_k import largest


def stored_bytes(module):
    return sum(tensor.numel() * tensor.element_size() for tensor in module.state_dict().values())


def best_rival(X, nbytes):
    """The error of the best of low-bit top-k, group quantisation, and SVD in 8 or 16 bits."""
    (m, n), (U, values, Vh) = X.shape, torch.linalg.svd(X, full_matrices=False)
    rank = nbytes // (m + n + 8)
    bits = min((nbytes // m - 4 * -(-n // rivals.GROUP)) * 8 // n, 12)
    tried = [
        rivals.by_best_top_k(X, nbytes, fitted_levels=True),
        rivals.by_rounding(X, bits) if bits > 0 else 0 * X,
        rivals.on_a_range((U * values).T[:rank], 8).T @ rivals.on_a_range(Vh[:rank], 8),
        rivals.by_svd(X, nbytes),
    ]
    return min(dense.relative_error(fitted, X) for fitted in tried)


def attention(size, seed=0):
    scores = dense.gaussian(size, 4, seed=seed) @ dense.gaussian(4, size, seed=seed + 1) * 1.5
    return scores.masked_fill(torch.ones(size, size).triu(1).bool(), -torch.inf).softmax(1).float()


NOISE = dense.gaussian(90, 70).float()
MATRICES = {
    "relu": dense.planted(90, 70, 3, offset=-1)[0].float(),
    "signed": torch.nn.functional.softshrink(NOISE[:, :3] @ NOISE[:3], 1.5),
    "low rank": dense.truncated_svd(NOISE, 5) + 0.01 * NOISE,
    "sparse": NOISE * (NOISE.abs() > 2),
}


@pytest.mark.parametrize("form", MATRICES)
def test_each_form_is_chosen_where_it_wins(form):
    X = MATRICES[form]
    packed = nmd.pack(X, nbytes=1600)  # exactly rank 5
    assert packed.form == form
    assert stored_bytes(packed) == packed.nbytes <= 1600
    assert dense.relative_error(packed(), X) <= max(1.01 * best_rival(X, 1600), 1e-3)
    assert form not in ("relu", "signed") or dense.relative_error(packed(), X) < 0.01


@settings(max_examples=30)
@given(
    m=st.integers(1, 50),
    n=st.integers(1, 50),
    cut=st.sampled_from([-9, 0, 1.5]),
    signed=st.booleans(),
    share=st.floats(0.01, 1.2),
    scale=st.sampled_from([1, 1e-25, 1e25]),
)
def test_it_fits_its_bytes_and_never_loses_to_a_rival(m, n, cut, signed, share, scale):
    X = dense.gaussian(m, n, seed=m)
    X = (X * (X.abs() > cut) if signed else (X - cut).relu()).float()
    nbytes = 8 + int(2 * m * n * share)
    packed = nmd.pack(X * scale, nbytes, effort=0.2)
    assert stored_bytes(packed) <= nbytes
    if X.any():
        found = dense.relative_error(packed().double() / scale, X)
        # Our table of levels and its scale take 34 bytes, however few levels there are.
        assert found <= 1.01 * best_rival(X, max(0, nbytes - 34)) + 1e-3
    else:
        assert not packed().any()


def test_at_two_bits_a_dense_matrix_gets_a_level_at_zero():
    X = dense.gaussian(100, 100).float()
    assert dense.relative_error(nmd.pack(X, 2800)(), X) < 1.03 * best_rival(X, 2800)


def test_attention_keeps_its_causal_mask_and_beats_top_k():
    X = attention(200)
    packed = nmd.pack(X, 5000)
    assert not packed().triu(1).any()
    assert dense.relative_error(packed(), X) < 0.75 * best_rival(X, 5000)
    index = torch.tensor([[0, 199], [-2, 7]])
    assert_close(packed.rows(index), packed()[index])


def test_a_stack_shares_its_bytes_by_need():
    X = torch.stack([attention(64, 0), torch.eye(64), attention(64, 2), 0 * torch.eye(64)])
    stack = nmd.pack(X.view(2, 2, 64, 64), 4000)
    assert stack().shape == (2, 2, 64, 64)
    assert stored_bytes(stack) <= 4000
    assert stack[0, 0].nbytes > 1500 > 300 > stack[0, 1].nbytes
    assert torch.equal(stack[0, 1](), torch.eye(64))


def test_a_large_sparse_matrix_is_packed_in_blocks(monkeypatch):
    X = dense.planted(700, 600, 2, offset=-3)[0].float() + 5 * torch.eye(700, 600)
    monkeypatch.setattr(source, "SMALL_MATRIX", 0)
    sparse = sp.csr_array(X.numpy())
    with dense.LargestTensor() as seen:
        packed = nmd.pack(sparse, 10_000, effort=0.5)
    assert seen.entries < X.numel()
    assert dense.relative_error(packed(), X) < 0.3 * best_rival(X, 10_000)


@pytest.mark.parametrize(
    "X", [MATRICES["relu"].double() * 1e-9, attention(20).expand(2, -1, -1).bfloat16()]
)
def test_copies_and_files_are_equal(X, tmp_path):
    packed = nmd.pack(X, 1200, effort=0.2)
    nmd.save(packed, tmp_path / "packed")
    assert packed().dtype == X.dtype
    for other in (
        copy.deepcopy(packed),
        pickle.loads(pickle.dumps(packed)),
        nmd.load(tmp_path / "packed"),
    ):
        assert_close(other(), packed(), rtol=0, atol=0)


@pytest.mark.parametrize(
    "mode", [torch.inference_mode, lambda: torch.autocast("cpu"), lambda: torch.device("meta")]
)
def test_the_callers_mode_changes_nothing(mode):
    X = attention(40)
    with mode():
        inside = nmd.pack(X, 600, effort=0.2)
    assert torch.equal(inside(), nmd.pack(X, 600, effort=0.2)())


@pytest.mark.parametrize(
    ("X", "nbytes", "cause"),
    [
        (NOISE, 2, "at least 4"),
        (NOISE, 0.5, "integer"),
        (NOISE[0], 100, "2 dimensions"),
        (torch.stack([NOISE, NOISE / 0]), 100, r"matrix 1 of the stack.*\(0, 0\)"),
    ],
)
def test_bad_input(X, nbytes, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        nmd.pack(X, nbytes)


def layer_with(weight):
    layer = torch.nn.Linear(70, 90)
    layer.weight.data.copy_(weight)
    return layer


@pytest.mark.parametrize(
    "use",
    [
        lambda X: nmd.pack(X, 1000),
        lambda X: nmd.pack(X[None], 1000),
        lambda X: nmd.nn.compress(torch.nn.Sequential(layer_with(X)), 0.2),
        lambda X: nmd.nn.NMDLinear.from_linear(layer_with(X), 2),
    ],
)
@pytest.mark.parametrize(
    ("X", "way_out"), [(NOISE * torch.nan, "replace them"), (NOISE * 1e-36, "rescale")]
)
def test_an_error_offers_no_argument_that_the_caller_lacks(use, X, way_out):
    with pytest.raises(ValueError, match=way_out) as caught:
        use(X)
    assert "=" not in str(caught.value)


@given(count=st.integers(0, 100_000), levels=st.sampled_from([1, 5, 10**6]))
def test_the_largest_entries_are_found_despite_ties(count, levels):
    sizes = torch.randint(levels, (100_000,), generator=torch.Generator().manual_seed(0)).float()
    chosen = largest(sizes, count)
    assert chosen.sum() == count
    assert sizes[chosen].double().sum() == sizes.topk(count).values.double().sum()


def test_an_error_advises_no_argument_that_pack_lacks():
    with pytest.raises(ValueError, match="NaN") as caught:
        nmd.pack(torch.full((4, 4), torch.nan), 100)
    assert "mask=" not in str(caught.value)
