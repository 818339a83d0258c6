"""Networks that accelerate places or offloads, and that DDP replicates."""

import accelerate
import pytest
import torch
from accelerate.hooks import remove_hook_from_submodules
from nn.workflows.networks import TOKENS, compressed, mlp, tied, tiny
from torch import distributed, nn
from torch.testing import assert_close

import torch_relunmd as nmd

CPU = torch.device("cpu")


@pytest.mark.parametrize("buffers", [False, True])
@pytest.mark.parametrize("where", ["cpu", "disk"])
@pytest.mark.parametrize("kind", ["gpt2", "qwen3_moe"])
def test_a_compressed_network_can_be_offloaded(kind, where, buffers, tmp_path):
    net = compressed(tiny(kind), train_values=buffers and where == "cpu")
    wanted = net(TOKENS).logits
    if where == "cpu":
        accelerate.cpu_offload(net, CPU, offload_buffers=buffers)
    else:
        accelerate.disk_offload(net, tmp_path, CPU, offload_buffers=buffers)
    for mode in torch.no_grad, torch.enable_grad, torch.no_grad:
        with mode():
            assert_close(net(TOKENS).logits, wanted)
    assert all(parameter.is_meta for parameter in net.parameters())


def test_an_offloaded_network_is_not_changed_or_saved(tmp_path):
    nmd.nn.save_compressed(net := compressed(tied(False), layers="1"), path := tmp_path / "net")
    wanted = net(TOKENS)
    accelerate.cpu_offload(net, CPU)
    uses = nmd.nn.save_compressed, nmd.nn.load_compressed
    for use in (
        compressed,
        nmd.nn.decompress,
        *(lambda net, use=use: use(net, path) for use in uses),
    ):
        with pytest.raises(ValueError, match="accelerate offloads"):
            use(net)
    remove_hook_from_submodules(net)
    assert_close(net(TOKENS), wanted)


def test_the_hooks_of_a_device_map_pass_to_the_new_layers_and_back():
    net = accelerate.dispatch_model(tied(), dict.fromkeys("012", "cpu"), force_hooks=True)
    hooks = [layer._hf_hook for layer in net]
    assert len(nmd.nn.compress(net, 0.3, effort=0, calibration=[TOKENS]).layers) == 2
    assert [layer._hf_hook for layer in net] == hooks
    wanted = net(TOKENS)
    nmd.nn.decompress(net)
    assert [layer._hf_hook for layer in net] == hooks
    assert_close(net(TOKENS), wanted)


@torch.no_grad()
def test_a_gated_network_can_be_offloaded_and_is_then_not_gated_again():
    net, x = mlp(), torch.randn(99, 32)
    nmd.nn.gate(net, calibration=[x], effort=0, force=True)
    wanted = net(x[:1])
    assert_close(accelerate.cpu_offload(net, CPU, offload_buffers=True)(x[:1]), wanted)
    with pytest.raises(ValueError, match="accelerate has hooked 0"):
        nmd.nn.gate(net, calibration=[x])


def test_a_matrix_without_values_gives_no_output():
    net = compressed(tied(False))
    for layer, x in (net[0], TOKENS), (net[1], torch.ones(3, 32)):
        layer.matrix.to("meta")
        with pytest.raises(RuntimeError, match="meta device"):
            layer(x)


def test_ddp_leaves_the_codes_alone_and_waits_for_no_idle_expert(tmp_path):
    net = nn.ModuleDict({"inner": compressed(tiny("qwen3_moe"))})
    net.forward = lambda tokens: net.inner(tokens).logits
    store = distributed.FileStore(str(tmp_path / "store"), 1)
    distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        replica = nn.parallel.DistributedDataParallel(net)
        for _ in range(2):
            replica(TOKENS[:1, :1]).sum().backward()
        assert {*replica.modules_buffers} == {*net.inner.model.rotary_emb.buffers()}
    finally:
        distributed.destroy_process_group()
