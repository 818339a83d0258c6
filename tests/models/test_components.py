import dense
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_relunmd as nmd


@given(
    seed=st.integers(0, 99),
    rotation=st.sampled_from([None, "varimax"]),
    kind=st.sampled_from(["general", "symmetric", "deficient", "zero"]),
)
def test_the_product_is_the_same_on_orthonormal_components_in_order(seed, rotation, kind):
    _, W, H = dense.planted(12, 9, 3, seed)
    W *= torch.tensor({"deficient": [1, 1, 0], "zero": [0, 0, 0]}.get(kind, 1))
    model = nmd.ReLUNMD.from_factors(W, H, offset=-1)
    if kind == "symmetric":
        model, H = nmd.SymmetricReLUNMD.from_factors(W), W.T
    codes, components = model.components(rotation)
    assert_close(codes @ components, W @ H)
    assert_close(components @ components.T, torch.eye(3).double())
    assert (codes.norm(dim=0).diff() <= 1e-9).all()
    if rotation is None:
        assert_close(codes.norm(dim=0), torch.linalg.svdvals(W @ H)[:3])


def test_varimax_finds_planted_themes_behind_any_mixing():
    themes = torch.block_diag(*[torch.tensor([[4.0, 3, 2, 1]])] * 3).double()
    shares = dense.gaussian(40, 3).abs() * torch.tensor([1.0, 3, 2])
    mixing = dense.gaussian(3, 3, seed=1)
    model = nmd.ReLUNMD.from_factors(shares @ mixing, mixing.inverse() @ themes)
    assert_close(model.components("varimax")[1], themes[[1, 2, 0]] / 30**0.5, atol=1e-3, rtol=0)
    assert model.top_labels(2, rotation="varimax") == [[4, 5], [8, 9], [0, 1]]
    model.column_labels = list("abcdefghijkl")
    assert model.top_labels(2, rotation="varimax") == [["e", "f"], ["i", "j"], ["a", "b"]]
    tops = model.top_labels(1, rotation="varimax", of="rows")
    assert tops == shares.argmax(0)[[1, 2, 0], None].tolist()


def test_half_precision_stays_and_mistakes_are_named():
    model = nmd.ReLUNMD((5, 4), 2).half()
    assert {own.dtype for own in model.components()} == {torch.half}
    assert [len(top) for top in model.top_labels(10)] == [4, 4]
    with pytest.raises(ValueError, match='None or "varimax"'):
        model.components("promax")
    with pytest.raises(ValueError, match='"columns" or "rows"'):
        model.top_labels(of="genes")
