"""A gated network gives one result on every path, and behaves in torch's workflows."""

import copy
import json
import pickle

import pytest
import torch
import transformers
from hypothesis import given, settings
from hypothesis import strategies as st
from nn.gating.networks import error, gated, is_dense, masked, mlp, tokens
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_relunmd.nn.gating.state import describe_gates, gate_obstacle, rebuild_gates, remove_gates

FEW, MANY = tokens(5, seed=3), tokens(300, seed=4)
ONE = MANY[mlp()[:2](MANY).count_nonzero(1).argmax(0, keepdim=True)]


@pytest.fixture(scope="module")
def original():
    return gated(mlp(), rank=3)


@pytest.fixture
def net(original):
    return copy.deepcopy(original)


def agree(net, wanted, tolerance=1e-5, dtype=torch.float32):
    with torch.no_grad():
        inputs = (x.to(dtype) for x in (ONE, FEW, MANY))
        return all(error(net(x), wanted(x)) < tolerance for x in inputs)


@settings(max_examples=25)
@given(
    st.tuples(st.integers(1, 70), st.sampled_from([1, 7, 64, 130, 1100]), st.integers(1, 70)),
    st.sampled_from([(), (1,), (2, 3), (0,), (40,), (70,)]),
    st.sampled_from([torch.float32, torch.float64, torch.bfloat16, torch.float16]),
    st.booleans(),
)
def test_every_path_gives_the_masked_product(variant, threads, sizes, batch, dtype, bias):
    torch.manual_seed(0)
    threads(1 + sizes[0] % 2)
    first, second = nn.Linear(*sizes[:2], bias=bias), nn.Linear(*sizes[1:], bias=bias)
    net = nn.Sequential(first, nn.ReLU(), second).to(dtype)
    dense = copy.deepcopy(net).double()
    rebuild_gates(net, {"format": 1, "ranks": {"0": min(*sizes[:2], 19)}, "readers": ["2"]})
    for name in "down", "up", "offset":
        first.predictor.get_buffer(name).normal_()
    x = torch.randn(*batch, 2 * sizes[0]).to(dtype)[..., ::2]
    with torch.no_grad():
        got, wanted = net(x), masked(net, dense)(x.double())
    assert got.dtype == dtype
    torch.testing.assert_close(got.double(), wanted, rtol=0, atol=10 * torch.finfo(dtype).eps)


def test_a_token_is_gated_alike_in_any_batch_even_at_the_threshold(net, back_end):
    predictor = net[0].predictor
    predictor.offset -= predictor.scores(MANY[0]).float()
    with torch.no_grad():
        picks = [net[0](MANY[:count])[0] > -1000 for count in (1, 9, 300)]
    assert 10 < picks[0].sum() < 90
    assert all(torch.equal(picks[0], own) for own in picks)


@pytest.mark.parametrize("count", [1, 5, 300])
def test_nan_reaches_the_output_of_its_own_token_and_a_wrong_input_is_refused(net, count, back_end):
    x = MANY[:count].clone()
    x[0, 3] = torch.nan
    with torch.no_grad():
        assert net(x).isnan().all(1).tolist() == [True] + [False] * (count - 1)
        for wrong in x[:, :23], x.double():
            with pytest.raises(RuntimeError):
                net(wrong)


def test_copies_and_casts_keep_the_gate_and_the_fast_layout(net, original):
    for twin in pickle.loads(pickle.dumps(net)), net.double().float(), net.type(torch.float32):
        assert agree(twin, original)
        assert twin[2].weight.T.is_contiguous()
    for dtype in torch.float64, torch.bfloat16:
        assert agree(net.to(dtype), masked(net, mlp().to(dtype)), 0.02, dtype)
    assert net.to("meta")(ONE.bfloat16().to("meta")).shape == (1, 21)


def test_autocast_gives_the_dense_dtype_and_the_same_picks(net):
    with torch.autocast("cpu"), torch.no_grad():
        assert agree(net, masked(net, mlp()), 0.02)
        assert {net(x).dtype for x in (ONE, FEW, MANY)} == {torch.bfloat16}


@pytest.mark.parametrize("x", [ONE, MANY], ids=["one", "many"])
def test_it_trains_as_the_masked_network_does(net, x, back_end):
    net[1].inplace = True
    twin, inputs = masked(net, mlp()), [x.clone().requires_grad_() for _ in range(2)]
    for own, own_x in zip((net, twin), inputs, strict=True):
        optimizer = torch.optim.Adam(own.parameters(), 1e-3, fused=True)
        for _ in range(3):
            optimizer.zero_grad()
            checkpoint(own, own_x, use_reentrant=False).square().sum().backward()
            optimizer.step()
    assert error(inputs[0].grad, inputs[1].grad) < 1e-4
    assert agree(net, twin, 1e-4)
    assert not agree(net, masked(net, mlp()), 1e-3)


@pytest.mark.parametrize("index", [0, 2])
def test_each_layer_alone_has_the_right_first_and_second_gradients(net, index, back_end):
    x = (ONE if index == 0 else net[:2](ONE)).detach().requires_grad_()

    def gradients(layer):
        leaves = x, layer.weight, layer.bias
        first = torch.autograd.grad(layer(x).sin().sum(), leaves, create_graph=True)
        return first, torch.autograd.grad(first[0].square().sum(), leaves)

    torch.testing.assert_close(gradients(net[index]), gradients(masked(net, mlp())[index]))


WRITES = {
    "in place": lambda net, name: net.get_parameter(name).detach().mul_(1.1),
    "data": lambda net, name: setattr(p := net.get_parameter(name), "data", 1.1 * p.contiguous()),
    "state": lambda net, name: net.state_dict()[name].mul_(1.1),
}


@pytest.mark.parametrize("write", WRITES.values(), ids=WRITES)
@pytest.mark.parametrize("name", ["0.weight", "0.bias", "2.weight"])
def test_a_write_takes_effect(net, write, name):
    twin = masked(net, mlp())
    assert agree(net, twin)
    write(net, name), write(twin, name)
    assert agree(net, twin)


def test_a_gate_that_its_weight_has_left_behind_warns_once(net):
    net(ONE)
    net[0].reset_parameters()
    with pytest.warns(RuntimeWarning, match="Call nn.gate again"):
        net(ONE)
    net[0].reset_parameters()
    net(ONE)


def test_lora_gives_the_same_before_and_after_merging(net):
    import peft

    config = peft.LoraConfig(
        r=2, lora_alpha=0.2, target_modules=["0", "2"], init_lora_weights=False
    )
    adapted = peft.get_peft_model(net, config)
    assert agree(copy.deepcopy(adapted).merge_and_unload(), adapted)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("way", ["compile", "export", "trace", "fx", "vmap"])
def test_a_captured_graph_serves_other_tokens(net, way):
    with torch.no_grad():
        captured = {
            "compile": lambda: torch.compile(net, backend="aot_eager", fullgraph=True),
            "export": lambda: torch.export.export(net, (ONE,)).module(),
            "trace": lambda: torch.jit.trace(net, ONE),
            "fx": lambda: torch.fx.symbolic_trace(net),
            "vmap": lambda: torch.vmap(net),
        }[way]()
        assert all(error(captured(x), net(x)) < 1e-5 for x in MANY[:3, None])


@pytest.mark.filterwarnings("default")
def test_it_exports_to_onnx(net, tmp_path):
    import onnxruntime

    path = str(tmp_path / "net.onnx")
    torch.onnx.export(net.eval(), (MANY[:5],), path, input_names=["x"], verbose=False)
    (got,) = onnxruntime.InferenceSession(path).run(None, {"x": FEW.numpy()})
    assert error(torch.from_numpy(got), net(FEW)) < 1e-5


def test_a_compiled_network_can_be_gated():
    net = torch.compile(mlp(), backend="eager")
    net(MANY)
    gated(net, rank=3)
    assert error(net(MANY), gated(mlp(), rank=3)(MANY)) < 1e-5


def test_a_jagged_batch_is_gated(net):
    x = torch.nested.nested_tensor([FEW, ONE], layout=torch.jagged)
    assert error(net(x).values(), net(torch.cat([FEW, ONE]))) < 1e-5


def test_removing_the_gates_is_exact_and_can_be_undone(original):
    net = mlp()
    parameters = list(net.parameters())
    undo = remove_gates(gated(net, rank=3))
    assert is_dense(net)
    assert torch.equal(net(MANY), mlp()(MANY))
    assert net.state_dict().keys() == mlp().state_dict().keys()
    assert list(map(id, net.parameters())) == list(map(id, parameters))
    assert (describe_gates(net), gate_obstacle(net[0])) == (None, None)
    undo()
    assert agree(net, original)
    assert all("gated" in gate_obstacle(net[index]) for index in (0, 2))


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_a_description_rebuilds_the_gates_in_a_fresh_network(net, device):
    with torch.device(device):
        fresh = mlp()
    description = json.loads(json.dumps(describe_gates(net)))
    rebuild_gates(fresh, description)()
    assert is_dense(fresh)
    rebuild_gates(fresh, description)
    state = {key: value.contiguous() for key, value in net.state_dict().items()}
    fresh.load_state_dict(state, assign=device == "meta")
    assert agree(fresh, net)
    assert fresh[2].weight.T.is_contiguous()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format": 99}, "newer"),
        ({"ranks": None}, "damaged"),
        ({"ranks": {"0": 25}}, "rank 25"),
        ({"readers": ["1"]}, "gate at 1"),
    ],
)
def test_a_description_that_does_not_fit_is_refused(net, change, words):
    fresh = mlp()
    with pytest.raises(ValueError, match=words):
        rebuild_gates(fresh, describe_gates(net) | change)
    assert is_dense(fresh)


def test_save_pretrained_is_refused_until_the_gates_are_gone(tmp_path):
    sizes = {"hidden_size": 24, "word_embed_proj_dim": 24, "ffn_dim": 64, "vocab_size": 50}
    config = transformers.OPTConfig(num_hidden_layers=1, num_attention_heads=2, **sizes)
    net, ids = transformers.OPTForCausalLM(config).eval(), torch.randint(3, 50, (4, 12))
    wanted = net(ids).logits
    with pytest.raises(RuntimeError, match="save_compressed"):
        copy.deepcopy(gated(net, [ids])).save_pretrained(tmp_path)
    assert not list(tmp_path.iterdir())
    remove_gates(net)
    net.save_pretrained(tmp_path)
    assert torch.equal(type(net).from_pretrained(tmp_path)(ids).logits, wanted)
