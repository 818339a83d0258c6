"""The recorder amid checkpointing, compilation, wrappers, other processes and failures."""

import copy
import os
import pickle
from functools import partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

import torch_relunmd as nmd

X = torch.randn(2, 6, 8, generator=torch.Generator().manual_seed(0))
Recorder = partial(nmd.nn.AttentionRecorder, nbytes=1000, effort=0)


def block(dropout=0.0):
    torch.manual_seed(0)
    return nn.TransformerEncoderLayer(8, 2, 16, dropout, nn.ReLU(), batch_first=True)


def maps_of(layer, x=X, **options):
    return layer.self_attn(x, x, x, average_attn_weights=False, **options)[1].detach()


def assert_near(got, wanted):
    assert_close(got, wanted, atol=2e-3, rtol=1e-3)


def assert_untouched(net):
    assert not any(own._forward_hooks or own._forward_pre_hooks for own in net.modules())
    assert not torch.overrides.has_torch_function((X,))


class Calling(nn.Module):
    def __init__(self, function, dropout=0.0):
        super().__init__()
        self.function, self.block = function, block(dropout)

    def forward(self, x):
        return self.function(self.block, x)


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
def test_the_fast_path_gives_its_own_output_with_zeros_at_padding():
    net, padding = (
        nn.TransformerEncoder(block(), 2).eval(),
        torch.arange(6) >= torch.tensor([[4], [5]]),
    )
    with torch.no_grad():
        wanted = net(X, src_key_padding_mask=padding)
        with Recorder(net) as recorder:
            assert torch.equal(net(X, src_key_padding_mask=padding), wanted)
    assert not wanted[padding].any()
    assert recorder.layers == ["layers.0.self_attn", "layers.1.self_attn"]
    assert_near(recorder.get(0, 0), maps_of(net.layers[0], key_padding_mask=padding)[0])


def test_a_sample_that_is_all_padding_has_maps_of_zeros():
    net = block()
    with Recorder(net) as recorder:
        net(X, src_key_padding_mask=torch.tensor([[True], [False]]).expand(2, 6))
    assert not recorder.get(0, 0).any()


def test_a_subclass_of_multihead_attention_without_a_batch():
    class SelfAttention(nn.MultiheadAttention):
        def forward(self, x):
            return super().forward(x, x, x, average_attn_weights=False)

    net = nn.Sequential(SelfAttention(8, 2))
    with Recorder(net) as recorder:
        wanted = net(X[0])[1].detach()
    assert_near(recorder.get(0, "0"), wanted)


def test_each_call_of_a_shared_layer_has_its_own_name():
    net = Calling(lambda layer, x: layer(layer(x)))
    with Recorder(net, samples=3) as recorder:
        net(X)
    assert recorder.layers == ["block.self_attn", "block.self_attn#2"]
    assert_near(recorder.get(0, 1, sample=1), maps_of(net.block, net.block(X))[1])
    with pytest.raises(IndexError, match="no sample 2"):
        recorder.get(0, 0, sample=2)


def test_a_named_block_gives_its_output_and_a_later_write_does_not_reach_it():
    net = Calling(lambda layer, x: layer(x).zero_())
    with Recorder(net, "block") as recorder:
        net(X)
    assert_near(recorder.get(0, "block", 0), net.block(X)[0].detach())


def test_calls_of_the_parts_make_steps_too():
    net = nn.Sequential(block(), block())
    with Recorder(net) as recorder:
        net.forward(X), net.forward(X)
    with recorder:
        net[1](X), net(X)
    assert (recorder.steps, recorder.layers) == ([0, 1, 2, 3], ["0.self_attn", "1.self_attn"])


@pytest.mark.parametrize("backward", ["while recording", "afterwards"])
@pytest.mark.parametrize(
    "options",
    [
        {"use_reentrant": True},
        {"use_reentrant": False},
        {
            "use_reentrant": False,
            "context_fn": partial(
                create_selective_checkpoint_contexts, [torch.ops.aten.addmm.default]
            ),
        },
    ],
    ids=["reentrant", "non-reentrant", "selective"],
)
def test_checkpointed_layers_are_recorded_once_and_learn_as_before(options, backward):
    plain, x = block(0.3), X.clone().requires_grad_()
    plain(x).sin().sum().backward()
    net = Calling(partial(checkpoint, **options), 0.3)
    with Recorder(net, ["self_attn", "activation"], nbytes=80, effort=0.05) as recorder:
        loss = net(x).sin().sum()
        if backward == "while recording":
            loss.backward()
    if backward == "afterwards":
        loss.backward()
    assert (recorder.steps, len(recorder.layers)) == ([0], 2)
    assert_close(*([p.grad for p in own.parameters()] for own in (net, plain)), rtol=0, atol=0)


def test_autocast_keeps_its_gradients():
    plain, net = block(), block()
    with torch.autocast("cpu"):
        plain(X).sin().sum().backward()
        with Recorder(net) as recorder:
            net(X).sin().sum().backward()
    assert_close(*([p.grad for p in own.parameters()] for own in (net, plain)), rtol=0, atol=0)
    assert_near(recorder.get(0, 0), maps_of(net)[0])


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_compiled_network_is_recorded_and_stays_compiled():
    runs = []

    def backend(graph, _):
        return lambda *inputs: runs.append(1) or graph(*inputs)

    layer = block()
    net = torch.compile(Calling(lambda own, x: own(x)), backend=backend)
    net(X)
    with Recorder(net) as recorder:
        net(X)
    assert_near(recorder.get(0, "block.self_attn"), maps_of(layer)[0])
    net(X)
    assert len(runs) == 2


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_torchscript_is_refused():
    net = nn.Sequential(torch.jit.script(block()))
    for layers in None, "self_attn":
        with pytest.raises(ValueError, match="TorchScript"):
            Recorder(net, layers)


def test_a_call_from_another_process_is_refused(monkeypatch):
    net = block()
    with Recorder(net):
        net(X)
        with monkeypatch.context() as patch:
            patch.setattr(os, "getpid", lambda: 0)
            with pytest.raises(ValueError, match="forked"):
                net(X)


def test_a_copy_is_not_recorded_and_that_is_said():
    net = block()
    with pytest.warns(UserWarning, match="Nothing was recorded"), Recorder(net):
        copy.deepcopy(net)(X)


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt])
def test_a_failure_leaves_the_network_as_it_was_and_no_half_step(failure):
    def fail(layer, x):
        layer(x)
        raise failure

    net = Calling(fail)
    with pytest.raises(failure), Recorder(net) as recorder:
        net(X)
    assert recorder.steps == []
    assert_untouched(net)


def test_recording_goes_on_after_a_call_that_failed():
    net = block()
    with Recorder(net, ["self_attn", "activation"]) as recorder:
        refused = pytest.raises(ValueError, match=r"activation cannot be recorded.*NaN")
        with pytest.warns(UserWarning, match="NaN throughout"), refused:
            net(X * torch.nan)
        net(X)
    assert recorder.steps == [0]
    assert_near(pickle.loads(pickle.dumps(recorder)).get(0, 0), maps_of(net)[0])
    assert_untouched(net)


def test_two_recorders_at_once():
    net = block()
    with Recorder(net) as first, Recorder(net, ["self_attn", "activation"]) as second:
        net(X)
    assert (first.layers, second.layers) == (["self_attn"], ["self_attn", "activation"])
    assert_untouched(net)
