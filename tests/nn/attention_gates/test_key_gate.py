"""One gate, in the kernel and in torch, against its formula for a single query."""

import copy

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import scaled_dot_product_attention
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd.nn.attention_gates.gate import KeyGate


@pytest.fixture(autouse=True)
def _without_gradients():
    with torch.no_grad():
        yield


def case(group=3, width=8, value_width=8, rank=4, keys=16, length=90, seed=0):
    torch.manual_seed(seed)
    gate = KeyGate((2, width, value_width, rank), keys, length)
    gate.key_map.normal_(0, 40 / width**0.5)
    gate.query_map.copy_(gate.key_map / 1600)
    gate.key_offset.normal_()
    gate.value_map.normal_(0, 0.02)
    gate.load_state_dict({"budgets": torch.tensor([keys - 1, 2 * keys])}, strict=False)
    shapes = (2 * group, 2, width), (2, length, width), (2, length, value_width)
    return gate, *(torch.randn(2, *shape) for shape in shapes)


def formula(gate, head, query, keys, values):
    """For the heads of one group; ``keys`` are those that the query may see."""
    query, keys, values, budget = query.double(), keys.double(), values.double(), gate.budgets[head]
    scores = query @ keys.T
    if len(keys) <= max(gate.keys, budget):
        return scores.softmax(1) @ values
    codes = (keys @ gate.key_map[head].double() + gate.key_offset[head]).clamp(-127, 127).round()
    guessed_scores = query @ gate.query_map[head].double() @ codes.T
    guessed_values = codes @ gate.value_map[head, :-1].double() + gate.value_map[head, -1]
    middle = torch.arange(gate.sinks, len(keys) - gate.recent)
    order = middle[
        guessed_scores[:, middle].softmax(1).sum(0).argsort(descending=True, stable=True)
    ]
    picked, unread = order.tensor_split([budget - gate.sinks - gate.recent])
    excess = (scores - guessed_scores)[:, picked].mean(1, keepdim=True)
    scores[:, unread] = guessed_scores[:, unread] + excess
    correction = (values - guessed_values)[picked].sum(0) / (len(picked) + 16)
    values[unread] = guessed_values[unread] + correction
    return scores.softmax(1) @ values


@settings(max_examples=12)
@given(
    group=st.sampled_from([1, 2, 3, 7, 17]),
    width=st.sampled_from([5, 16, 40]),
    value_width=st.sampled_from([3, 16, 33]),
    rank=st.sampled_from([3, 5, 18]),
    keys=st.sampled_from([4, 16, 70]),
    length=st.sampled_from([9, 64, 150, 333]),
    seen=st.sampled_from([0.1, 0.8, 1]),
    dtype=st.sampled_from([torch.float32, torch.bfloat16, torch.float16, torch.float64]),
)
def test_it_follows_its_formula(variant, seen, dtype, **sizes):
    gate, *tensors = case(**sizes)
    query, keys, values = (tensor.to(dtype) for tensor in tensors)
    allowed = torch.rand(2, 1, 2, sizes["length"]) < seen
    allowed[0, 0, 0] = False
    got = gate(query, keys, values, allowed, 0.5).unflatten(2, (2, -1))
    assert got.dtype == dtype
    for row, token, head in torch.cartesian_prod(*3 * [torch.arange(2)]):
        mask, group = allowed[row, 0, token], query[row, :, token].chunk(2)[head] / 2
        wanted = formula(gate, head, group, keys[row, head, mask], values[row, head, mask].clone())
        tolerance = max(2e-5, 2 * torch.finfo(dtype).eps)
        assert_close(got[row, token, head].double(), wanted, atol=tolerance, rtol=tolerance)


def test_it_reads_no_more_values_than_its_budgets():
    gate, query, keys, values = case()
    with torch.enable_grad():
        gate(query[:, :, :1], keys, values.requires_grad_(), None, 0.5).sum().backward()
    assert values.grad.any(3).sum(2).tolist() == [[15, 32], [15, 32]]


def test_hidden_keys_and_other_rows_change_nothing(variant, threads):
    gate, query, keys, values = case()
    alone = gate(query[:1], keys[:1, :, 21:], values[:1, :, 21:], None, 0.5)
    keys[0, :, :21] = values[0, :, :21] = query[1] = torch.nan
    allowed = (torch.arange(90) >= 21).expand(2, 1, 2, 90)
    threads(2)
    together = gate(query, keys, values, allowed, 0.5)
    assert_close(together[:1], alone, atol=1e-6, rtol=0)
    assert together[1].isnan().all()


def test_equal_keys_and_huge_scores_give_the_dense_result(variant):
    gate, query, keys, values = case()
    values = values[:, :, :1].expand_as(values).contiguous()
    gate.value_map.zero_()[:, -1] = values[0, :, 0]
    for some in keys[:1] * 0, keys[:1] * 1e4:
        got = gate(query[:1] * 100, some, values[:1], None, 0.5)
        assert_close(got[0, 0], values[0, :, 0].repeat_interleave(3, 0))


def test_other_shapes_are_refused():
    gate, query, keys, values = case()
    with pytest.raises(ValueError, match="2 heads of keys of width 8"):
        gate(query, keys, values[:, :, 1:], None, 0.5)


class Run:
    """A gated layer and its cache; each step is checked against a call without the cache."""

    def __init__(self):
        self.layer, self.cache = torch.nn.Module(), nmd.nn.KeyValueCache()
        self.layer.key_gate, _, keys, values = case(length=200)
        nmd.nn.gated_attention(
            self.layer, keys[:, :, :40], keys[:, :, :40], values[:, :, :40], cache=self.cache
        )

    def step(self, cache=None):
        cache = cache or self.cache
        query, key, value = torch.randn(3, len(cache.keys), 2, 1, 8)
        keys, values = torch.cat([cache.keys, key], 2), torch.cat([cache.values, value], 2)
        got = nmd.nn.gated_attention(self.layer, query, key, value, cache=cache)
        assert torch.equal(cache.keys, keys)
        assert_close(got, nmd.nn.gated_attention(self.layer, query, keys, values))
        return cache.keys


def test_the_cache_seldom_moves():
    run = Run()
    views = [run.step() for _ in range(130)]
    assert len({view.data_ptr() for view in views}) == 2


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x[:, :, :-5],
        lambda x: x[:, :, 5:],
        lambda x: x[:, :, ::2],
        lambda x: x[1:],
        lambda x: x[:1],
        lambda x: x.flip(0),
        lambda x: x.neg_(),
    ],
)
def test_the_codes_follow_any_change_of_the_cache(back_end, change):
    run = Run()
    run.step()
    run.cache.keys, run.cache.values = change(run.cache.keys), change(run.cache.values)
    run.step(), run.step()


def test_the_cache_survives_new_gates_copies_and_other_modes():
    run = Run()
    with torch.inference_mode():
        run.step()
    gate = run.layer.key_gate
    gate.load_state_dict({"key_map": -gate.key_map}, strict=False)
    run.step()
    twin = copy.copy(run.cache)
    kept = run.step(twin).clone()
    run.step()
    assert torch.equal(twin.keys, kept)
    with torch.enable_grad():
        run.step()
    run.step()


@pytest.mark.parametrize("queries", [1, 3, 9])
def test_without_a_gate_the_function_is_causal_attention(queries):
    _, _, keys, values = case(length=9)
    query, real = torch.randn(2, 4, 9, 8), torch.rand(2, 9) < 0.8
    for mask in None, real:
        seen = torch.ones(9, 9).tril().bool() & (True if mask is None else mask[:, None, None])
        wanted = scaled_dot_product_attention(query, keys, values, seen, enable_gqa=True)
        got = nmd.nn.gated_attention(
            torch.nn.Module(), query[:, :, -queries:], keys, values, mask=mask
        )
        assert_close(got, wanted[:, :, -queries:])
    with pytest.raises(ValueError, match="bias"):
        nmd.nn.gated_attention(torch.nn.Module(), query, keys, values, mask=real.float())
