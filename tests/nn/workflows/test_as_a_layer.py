"""A compressed layer acts like the layer that it replaced, or says that it cannot."""

import copy
import pickle

import numpy as np
import onnxruntime
import peft
import pytest
import safetensors.torch
import torch
from nn.workflows.networks import TOKENS, compressed, error, is_compressed, mlp, tiny
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_relunmd as nmd

X = torch.randn(8, 32, generator=torch.Generator().manual_seed(0))
WRITES = [
    "layer.weight.add_(1)",
    "layer.weight.data += 1",
    "layer.weight.data = torch.ones(64, 32)",
    "layer.weight.data[3].zero_()",
    "layer.weight[:, 2] = 0",
    "layer.weight.T.detach().mul_(2)",
    "layer.weight.chunk(2)[1].copy_(1)",
    "nn.init.normal_(layer.weight)",
    "layer.reset_parameters()",
    "torch.add(torch.ones(64, 32), 1, out=layer.weight.detach())",
    "torch._foreach_mul_([layer.weight], 2)",
    "layer.weight = nn.Parameter(torch.ones(64, 32))",
]


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("cache", [False, True])
def test_a_write_to_the_weight_names_the_way_out(mode, cache):
    layer = compressed(mlp())[0]
    layer.cache, wanted = cache, layer(X)
    for write in WRITES:
        with mode(), pytest.raises(TypeError, match="decompress"):
            exec(write)
    assert_close(layer(X), wanted)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_the_weight_reads_like_any_tensor(mode):
    layer = compressed(mlp())[0]
    wanted = layer.matrix().detach()
    with mode():
        weight = layer.weight
        copies = [weight.clone().add_(0), weight.T.reshape(32, 64).T, weight.double().float()]
        weight = weight.detach()
        copies += [
            torch.tensor(own) for own in (weight.tolist(), weight.numpy(), np.asarray(weight))
        ]
        copies += [
            copy.deepcopy(weight),
            pickle.loads(pickle.dumps(weight)),
            torch.stack([*weight]),
        ]
        assert repr(weight) == repr(wanted)
    for own in copies:
        assert torch.equal(own, wanted)


def test_a_weight_that_was_read_keeps_its_values():
    layer = compressed(mlp())[0]
    with torch.no_grad():
        before, wanted = layer.weight, layer.matrix()
        for parameter in layer.matrix.parameters():
            parameter.mul_(2)
        assert torch.equal(before, wanted)
        assert not torch.equal(layer.weight, wanted)


@pytest.mark.parametrize("options", [{}, {"half": False}, {"train_values": True}])
def test_a_write_through_the_state_takes_effect(options):
    net, other = compressed(mlp(), **options), compressed(mlp(), 0.15, **options)
    floats = [own for own in net[0].matrix.state_dict().values() if own.is_floating_point()]
    for tensor in floats:
        tensor.zero_()
    assert not net[0].weight.any()
    net.load_state_dict(other.state_dict())  # of another form
    assert_close(net(X), other(X))
    for strict in True, False:
        with pytest.raises(RuntimeError, match="decompress"):
            net.load_state_dict(mlp().state_dict(), strict)
        with pytest.raises(RuntimeError, match="size mismatch"):
            mlp().load_state_dict(net.state_dict(), strict)


@pytest.mark.parametrize("train_values", [False, True])
def test_loading_its_own_form_keeps_the_parameters(train_values):
    net = compressed(mlp(), train_values=train_values)
    state, wanted, parameters = copy.deepcopy(net.state_dict()), net(X), [*net.parameters()]
    net(X)[:, 0].sum().backward()
    torch.optim.SGD(parameters, 0.1).step()
    net.load_state_dict(state)
    assert_close(net(X), wanted)
    assert {*net.parameters()} == {*parameters}


@pytest.mark.parametrize("seed", [0, 1])  # the second network has another form
def test_training_every_value_resumes_from_a_state_dict(seed):
    def prepared(seed):
        torch.manual_seed(seed)
        net = compressed(mlp(), train_values=True)
        return net, torch.optim.Adam(net.parameters(), 1e-3)

    def train(net, optimizer):
        for _ in range(3):
            optimizer.zero_grad()
            net(X)[:, 0].sum().backward()
            optimizer.step()

    first, second = prepared(0), prepared(seed)
    train(*first)
    second[0].load_state_dict(safetensors.torch.load(safetensors.torch.save(first[0].state_dict())))
    second[1].load_state_dict(copy.deepcopy(first[1].state_dict()))
    train(*first)
    train(*second)
    assert torch.equal(second[0](X), first[0](X))
    small = compressed(mlp())
    small.load_state_dict(first[0].state_dict())
    assert_close(small(X), first[0](X))
    assert sum(p.numel() for p in small.parameters()) < 300


def test_a_loaded_network_has_its_parameters_in_the_order_of_the_optimizers_state(tmp_path):
    net = mlp()
    net[0].weight.data = torch.randn(64, 3) @ torch.randn(3, 32)
    nmd.nn.save_compressed(compressed(net, 0.1), tmp_path / "net")
    names = [*dict(net.named_parameters())]
    assert "0.matrix.W_scale" in names
    assert [*dict(nmd.nn.load_compressed(mlp(), tmp_path / "net").named_parameters())] == names


def test_compressing_again_adds_or_drops_the_unrounded_copies():
    net = compressed(mlp())
    wanted = net(X)
    for train_values in True, False:
        compressed(net, train_values=train_values)
        assert (sum(p.numel() for p in net.parameters()) > 3000) == train_values
        assert_close(net(X), wanted)


def test_the_meta_device_and_assign():
    net = compressed(mlp())
    empty = copy.deepcopy(net).to("meta")
    assert empty(X.to("meta")).shape == (8, 16)
    assert "grid" in repr(empty)
    allocated = copy.deepcopy(empty).to_empty(device="cpu")
    allocated.load_state_dict(net.state_dict())
    empty.load_state_dict(net.state_dict(), assign=True)
    assert torch.equal(empty(X), net(X))
    assert torch.equal(allocated(X), net(X))


@pytest.mark.parametrize("way", ["fused", "data"])
def test_the_cache_follows_writes_that_leave_versions_alone(way):
    layer = nmd.nn.NMDLinear(32, 20, 4)
    layer.cache = True
    with torch.no_grad():
        layer(X)
    layer(X).square().mean().backward()
    if way == "fused":
        torch.optim.AdamW(layer.parameters(), 0.05, fused=True).step()
    else:
        layer.matrix.W.data.mul_(2)
    with torch.no_grad():
        assert_close(layer(X), layer.to_dense()(X))


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing(reentrant):
    net, found = compressed(nn.Sequential(nn.Linear(32, 256), nn.Tanh(), nn.Linear(256, 32))), []
    for call in net, lambda x: checkpoint(net, x, use_reentrant=reentrant):
        net.zero_grad()
        call(X.clone().requires_grad_()).square().sum().backward()
        found.append([own.grad for own in net.parameters()])
    assert_close(*found)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_every_kind_of_layer_and_part_exports_to_onnx(tmp_path):
    net = nn.Sequential(
        nn.Embedding(128, 32), nn.Unflatten(0, (1, 2)), nn.Conv2d(2, 16, 3), nn.Linear(30, 64)
    ).eval()
    net[0].weight.data *= torch.rand(128, 1) < 0.1
    net[3].weight.data = torch.randn(64, 2) @ torch.randn(2, 30)
    compressed(net, 0.25, layers="2")
    compressed(net, 0.08, exclude="2")
    assert {net[i].matrix.form for i in (0, 2, 3)} == {"sparse", "rounded", "low rank"}
    path = str(tmp_path / "net.onnx")
    torch.onnx.export(net, (TOKENS.flip(0),), path, input_names=["x"], verbose=False)
    runner = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    assert error(torch.from_numpy(runner.run(None, {"x": TOKENS.numpy()})[0]), net(TOKENS)) < 1e-4


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("llama", {"target_modules": ["q_proj", "down_proj", "embed_tokens"]}),
        ("llama", {"target_modules": "all-linear", "use_dora": True}),
        ("gpt2", {"target_modules": ["c_proj", "c_attn"], "fan_in_fan_out": True}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*embed")
def test_lora_trains_and_merges_after_decompress(kind, options):
    net = peft.get_peft_model(compressed(tiny(kind)), peft.LoraConfig(r=4, **options))
    trained = {name: own for name, own in net.named_parameters() if own.requires_grad}
    assert all("lora_" in name for name in trained)
    optimizer, losses = torch.optim.Adam(trained.values(), 0.01), []
    for _ in range(12):
        optimizer.zero_grad()
        losses.append(net(input_ids=TOKENS, labels=TOKENS).loss)
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] - 0.03
    wanted = net(TOKENS).logits
    with pytest.raises(TypeError, match="decompress"):
        copy.deepcopy(net).merge_and_unload()
    nmd.nn.decompress(net)
    assert error(net.merge_and_unload()(TOKENS).logits, wanted) < 1e-4


def test_the_vocabulary_grows_after_decompress():
    net = compressed(tiny("llama"))
    before = net(TOKENS).logits
    with pytest.raises(TypeError, match="decompress"):
        net.resize_token_embeddings(136, mean_resizing=False)
    nmd.nn.decompress(net)
    net.resize_token_embeddings(136, mean_resizing=False)
    assert error(net(TOKENS).logits[..., :128], before) < 1e-5
    assert net(torch.tensor([[135]])).logits.shape == (1, 1, 136)


@pytest.mark.parametrize("kind", ["llama", "gpt2", "encoder"])
def test_decompress_gives_back_the_layers_own_classes(kind):
    def build():
        return nn.TransformerEncoderLayer(32, 2, 64).eval() if kind == "encoder" else tiny(kind)

    net, dense, x = compressed(build()), build(), X if kind == "encoder" else TOKENS
    wanted, calls = net(x)[0], []
    [own for own in net.modules() if is_compressed(own)][-1].register_forward_hook(
        lambda *_: calls.append(1)
    )
    nmd.nn.decompress(net)
    assert [type(own) for own in net.modules()] == [type(own) for own in dense.modules()]
    dense.load_state_dict(net.state_dict())
    assert error(net(x)[0], wanted) < 1e-5
    assert error(dense(x)[0], wanted) < 1e-5
    assert calls == [1]


def test_a_failure_halfway_through_decompress_changes_nothing(monkeypatch):
    net = compressed(mlp())
    layers = list(net)
    monkeypatch.setattr(net[2], "to_dense", lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        nmd.nn.decompress(net)
    assert list(net) == layers
