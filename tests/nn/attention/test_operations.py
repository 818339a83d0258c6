"""However attention is written, the recorder gives its maps, or says that it cannot."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional
from torch.nn.attention.bias import causal_lower_right
from torch.nn.attention.flex_attention import create_block_mask, flex_attention
from torch.testing import assert_close

from torch_relunmd.nn import AttentionRecorder

sdpa = functional.scaled_dot_product_attention


class Written(nn.Module):
    """Computes ``function(q, k, v)``, each (samples, tokens, heads, features)."""

    def __init__(self, function, heads=2, features=4):
        super().__init__()
        torch.manual_seed(0)
        self.function, self.heads = function, heads
        self.qkv = nn.Linear(8, 3 * heads * features)
        self.table = nn.Parameter(torch.randn(features, 5))

    def split(self, x):
        return self.qkv(2 * x).unflatten(-1, (3, self.heads, -1)).unbind(-3)

    def forward(self, x):
        return self.function(*self.split(x))

    def maps(self, x):
        q, k, _ = self.split(x)
        return torch.einsum("bihd,bjhd->bhij", q, k).softmax(-1).detach()


def inputs(samples=3, tokens=5):
    return torch.randn(samples, tokens, 8, generator=torch.Generator().manual_seed(1))


def record(net, x, layers=None):
    with AttentionRecorder(net, layers, nbytes=2000, samples=len(x), effort=0) as recorder:
        net(x)
    return recorder


def assert_maps(recorder, wanted, layer=0):
    got = [recorder.get(0, layer, sample=sample) for sample in range(len(wanted))]
    assert_close(torch.stack(got), wanted.detach(), atol=2e-3, rtol=0)


def by_head(*tensors):
    return [tensor.transpose(1, 2) for tensor in tensors]


def merged(output):
    return output.transpose(1, 2).flatten(2)


def plain(q, k, v):
    q, k, v = by_head(q, k, v)
    return merged((q @ k.mT).softmax(-1) @ v)


def fused(q, k, v):
    return merged(sdpa(*by_head(q, k, v), dropout_p=0.5, scale=1.0))


def tokens_first(q, k, v):
    weights = functional.softmax(torch.einsum("bihd,bjhd->ijbh", q, k), dim=1)
    return torch.einsum("ijbh,bjhd->bihd", [weights, v]).flatten(2)


def heads_first(q, k, v):
    weights = torch.softmax(torch.einsum("bihd,bjhd->hbij", q, k), 3)
    return torch.einsum("hbij,bjhd->hbid", weights, v).permute(1, 2, 0, 3).flatten(2)


def folded(q, k, v):
    b, t, h, d = q.shape
    q, k, v = (own.reshape(b * h, t, d) for own in by_head(q, k, v))
    weights = torch.baddbmm(torch.zeros(t, t), q, k.transpose(1, 2)).softmax(2)
    return merged(torch.bmm(functional.dropout(weights, 0.5), v).view(b, h, t, d))


def folded_by_concatenation(q, k, v):
    samples = len(q)
    q, k, v = (torch.cat(own.unbind(2)) for own in (q, k, v))
    return torch.cat((q + q.bmm(k.mT).softmax(2).bmm(v)).split(samples), 2)


def folded_and_fused(q, k, v):
    b, t, h, d = q.shape
    q, k, v = (own.permute(2, 0, 1, 3).reshape(h * b, t, d) for own in (q, k, v))
    return sdpa(q, k, v, scale=1.0).view(h, b, t, d).permute(1, 2, 0, 3).reshape(b * t, h * d)


def channels_first(q, k, v):
    q, k, v = (own.permute(0, 2, 3, 1) for own in (q, k, v))
    return (v @ (k.mT @ q).softmax(-2)).flatten(1, 2)


def exponentials(q, k, v):
    q, k, v = by_head(q, k, v)
    scores = q @ k.mT
    weights = (scores - scores.amax(-1, keepdim=True)).exp()
    return merged(weights / weights.sum(-1, keepdim=True) @ v)


def dropped_in_place(q, k, v):
    q, k, v = by_head(q, k, v)
    weights = functional.dropout((q @ k.mT).softmax(-1).double(), 0.5, inplace=True)
    weights *= 1
    return merged(torch.matmul(other=v, input=weights.float()))


def never_merged(q, k, v):
    q, k, v = by_head(q, k, v)
    return ((q @ k.mT).softmax(-1) @ v).mean(1)


def merged_wrongly(q, k, v):
    return sdpa(*by_head(q, k, v), scale=1.0).reshape(*q.shape[:2], -1)


FORMS = [plain, fused, tokens_first, heads_first, folded, folded_by_concatenation, folded_and_fused]
FORMS += [channels_first, exponentials, dropped_in_place, never_merged, merged_wrongly]


@pytest.mark.parametrize("function", FORMS)
@settings(max_examples=6)
@given(samples=st.integers(1, 3), heads=st.integers(1, 3), tokens=st.integers(1, 4))
def test_each_way_to_write_attention_gives_its_maps(function, samples, heads, tokens):
    net, x = Written(function, heads), inputs(samples, tokens)
    recorder = record(net, x)
    assert len(recorder.layers) == 1
    assert_maps(recorder, net.maps(x))


@pytest.mark.parametrize("function", FORMS)
def test_recording_changes_no_output_gradient_or_random_number(function):
    def run(net):
        output = net(inputs())
        output.square().sum().backward()
        return output, net.qkv.weight.grad, torch.rand(3)

    wanted, net = run(Written(function)), Written(function)
    with AttentionRecorder(net, nbytes=64, effort=0.05):
        assert_close(run(net), wanted, rtol=0, atol=0)


@pytest.mark.parametrize(
    "options",
    [
        {"is_causal": True},
        {"scale": 0.1},
        {"attn_mask": torch.arange(15).view(3, 1, 1, 5) % 3 > 0},
        {"attn_mask": torch.arange(20).view(4, 5) > 6},  # the first query sees nothing
        {"attn_mask": torch.arange(80.0).view(4, 4, 5).sin()},
        {"attn_mask": causal_lower_right(4, 5)},
    ],
    ids=range(6),
)
def test_fused_attention_with_grouped_heads_and_masks(options):
    def attend(q, k, v):
        q, k, v = by_head(q[:, :4], k[:, :, :2], v[:, :, :2])
        return sdpa(q, k, v, enable_gqa=True, **options)

    net, x = Written(lambda *qkv: merged(attend(*qkv)), heads=4), inputs()
    identity = torch.eye(5)[None, :, None].expand(3, 5, 4, 5)
    assert_maps(record(net, x), attend(*net.split(x)[:2], identity))


def test_heads_that_share_keys_and_are_folded_into_the_queries():
    def attend(q, k, v):
        weights = (q.flatten(1, 2) @ k[:, :, 0].mT).softmax(-1)
        return (weights @ v[:, :, 0]).view(*q.shape[:2], -1)

    net, x = Written(attend), inputs()
    q, k, _ = net.split(x)
    assert_maps(record(net, x), torch.einsum("bihd,bjd->bhij", q, k[:, :, 0]).softmax(-1))


def test_learned_queries_are_attention():
    net, x = (
        Written(lambda q, k, v: (net.table.T @ k[:, :, 0].mT).softmax(-1) @ v[:, :, 0]),
        inputs(),
    )
    wanted = (net.table.T @ net.split(x)[1][:, :, 0].mT).softmax(-1)
    assert_maps(record(net, x), wanted[:, None])


@pytest.mark.filterwarnings("ignore:flex_attention called without", "ignore::DeprecationWarning")
def test_flex_attention():
    mask = create_block_mask(lambda b, h, i, j: i >= j, None, None, 5, 5, device="cpu")
    slopes = torch.tensor([0.5, -1.0])

    def biased(score, b, h, i, j):
        return score + slopes[h] * (i - j)

    net = Written(lambda *qkv: merged(flex_attention(*by_head(*qkv), biased, mask, scale=1.0)))
    x, distances = inputs(), torch.arange(5)[:, None] - torch.arange(5)
    scores = net.maps(x).log() + slopes[:, None, None] * distances
    with torch.no_grad():
        assert_maps(record(net, x), scores.masked_fill(distances < 0, -torch.inf).softmax(-1))
    slopes.requires_grad_()
    with pytest.raises(ValueError, match="no gradients"):
        record(net.requires_grad_(False), x)


@pytest.mark.parametrize(
    "function",
    [
        lambda net, x: (x @ net.table).softmax(-1).unsqueeze(-2) @ torch.ones(3, 5, 5, 2),
        lambda net, x: functional.linear(x, net.table.T).softmax(-1) @ x,
        lambda net, x: (x @ functional.normalize(net.table.to(x))).softmax(-1) @ net.table.T,
        lambda net, x: (x @ x.mT).softmax(-1).log().mean(),
        lambda net, x: x.softmax(-1) @ (x.softmax(1).mT @ x),
    ],
    ids=["router", "linear router", "cosine classifier", "contrastive loss", "linear attention"],
)
def test_other_softmaxes_are_not_taken_for_attention(function):
    net, x = Written(lambda q, k, v: function(net, plain(q, k, v)[..., :4])), inputs()
    recorder = record(net, x)
    assert len(recorder.layers) == 1
    assert_maps(recorder, net.maps(x))
    net.function = lambda q, k, v: function(net, q[:, :, 0])
    with pytest.raises(ValueError, match="No attention was found"):
        record(net, x)


def in_blocks(q, k, v):
    return plain(*(own.reshape(-1, 2, *own.shape[2:]) for own in (q, k, v))).view(len(q), -1, 8)


def in_local_blocks(q, k, v):
    blocks = (own.unflatten(1, (-1, 2)).transpose(2, 3) for own in (q, k, v))
    return sdpa(*blocks).transpose(2, 3).reshape(len(q), -1, 8)


def in_chunks(q, k, v):
    q, k, v = by_head(q, k, v)
    return merged(torch.cat([sdpa(own, k, v) for own in q.split(2, 2)], 2))


def in_two_products(q, k, v):
    q, k, v = by_head(q, k, v)
    weights = (q @ k.mT).softmax(-1)
    return merged(weights[..., :2] @ v[:, :, :2] + weights[..., 2:] @ v[:, :, 2:])


def left_folded(q, k, v):
    return sdpa(*(own.flatten(0, 1) for own in by_head(q, k, v)))


@pytest.mark.parametrize("function", [in_local_blocks, in_chunks, in_two_products, left_folded])
def test_attention_that_has_no_plain_maps_is_refused(function):
    with pytest.raises(ValueError, match="cannot be recorded, since"):
        record(Written(function), inputs(tokens=6))


def test_windows_in_the_batch_are_samples():
    net, x = Written(in_blocks), inputs(tokens=6)
    assert_maps(record(net, x), net.maps(x.view(9, 2, 8))[:3])


@pytest.mark.parametrize("function", [plain, fused, folded])
@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")])
def test_global_modes(function, mode):
    net, x = Written(function), inputs()
    with mode():
        recorder = record(net, x)
    assert_close(recorder.get(0, 0), net.maps(x)[0], atol=0.03, rtol=0)


def test_a_module_that_only_attends_takes_its_layout_from_its_caller():
    class Attend(nn.Module):
        def forward(self, q, k, v):
            return (q @ k.mT).softmax(-1) @ v

    def attend(q, k, v):
        output = net.attend(*(torch.cat(own.unbind(2)) for own in (q, k, v)))
        return torch.cat(output.chunk(2), -1)

    net, x = Written(attend), inputs()
    net.attend = Attend()
    assert_maps(record(net, x), net.maps(x), "attend")


def test_a_module_for_each_head():
    class Heads(nn.ModuleList):
        def forward(self, x):
            return torch.cat([head(x) for head in self], -1)

    net = nn.Sequential(Heads([Written(lambda *qkv: plain(*qkv), 1) for _ in range(2)]))
    recorder = record(net, inputs())
    assert recorder.layers == ["0.0", "0.1"]
    assert_maps(recorder, net[0][1].maps(inputs()), "0.1")


def test_attention_that_cannot_be_followed_is_named():
    def entrywise(q, k, v):
        return ((q @ k.mT).softmax(-1)[..., None] * v[:, :, None]).sum(-2).flatten(2)

    net = nn.Sequential(Written(plain))
    net.add_module("attn", Written(entrywise))
    with pytest.warns(UserWarning, match="not recorded: attn"):
        assert record(net, inputs()).layers == ["0"]


def test_maps_that_a_module_returns_need_no_softmax():
    class ReLUAttention(Written):
        def forward(self, x):
            q, k, v = by_head(*self.split(x))
            maps = (q @ k.mT).relu() / 20
            return merged(maps @ v), maps

    net, x = ReLUAttention(None), inputs()
    assert_maps(record(net, x), net(x)[1])


def test_attention_of_an_unknown_kind_never_passes_its_output_for_maps():
    class LinearAttention(Written):
        pass

    net = nn.Sequential(
        LinearAttention(lambda q, k, v: (q @ (k.mT @ v)).flatten(2)), Written(plain)
    )
    with pytest.raises(ValueError, match="no softmax"):
        record(net, inputs(), "0")
    with pytest.warns(UserWarning, match="not recorded: 0"):
        assert record(net, inputs()).layers == ["1"]
