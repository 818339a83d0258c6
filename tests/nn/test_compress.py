import copy

import dense
import pytest
import torch
from common import rivals
from torch import nn
from torch.nn.utils import prune
from torch.testing import assert_close
from transformers import GPT2Config, GPT2LMHeadModel

import torch_relunmd as nmd
from torch_relunmd.nn import NMDConv2d, NMDLinear, compress, load_compressed, save_compressed

X = (
    dense.gaussian(600, 6) @ dense.gaussian(6, 40, seed=1) + 0.1 * dense.gaussian(600, 40, seed=2)
).float()
TOKENS = torch.arange(48).view(3, 16)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def mlp():
    return nn.Sequential(nn.Linear(40, 60), nn.ReLU(), nn.BatchNorm1d(60), nn.Linear(60, 30)).eval()


def gpt():
    sizes = {"vocab_size": 50, "n_positions": 16, "n_embd": 32, "n_layer": 1, "n_head": 2}
    return GPT2LMHeadModel(GPT2Config(**sizes, bos_token_id=0, eos_token_id=0)).eval()


def stored_bytes(*modules):
    return sum(t.numel() * t.element_size() for m in modules for t in m.state_dict().values())


@pytest.mark.parametrize("half", [True, False])
@pytest.mark.parametrize("budget", [0.08, 0.3, 1])
def test_the_report_gives_the_real_bytes_and_errors(budget, half):
    net = mlp()
    old = copy.deepcopy(net)
    report = compress(net, budget, half=half)
    assert report.bytes_before == stored_bytes(old[0], old[3])
    assert report.bytes_after == stored_bytes(net[0], net[3]) <= budget * report.bytes_before
    for row in report.layers:
        weight = old[int(row.name)].weight.detach()
        assert row.error == pytest.approx(
            dense.relative_error(net[int(row.name)].weight, weight), abs=1e-4
        )
        rank = net[int(row.name)].matrix.nbytes // ((2 if half else 4) * sum(weight.shape))
        assert row.svd_error == pytest.approx(
            dense.relative_error(dense.truncated_svd(weight, rank), weight), abs=3e-3
        )
        assert row.error <= min(row.svd_error, row.top_k_error) + 1e-3
        assert not half or not row.error > row.rounding_error + 1e-4
        assert row.form in str(report)


@pytest.mark.parametrize("dtypes", ["float32 float32", "bfloat16 bfloat16", "float64 float16"])
def test_bits_mean_the_same_in_every_dtype(dtypes):
    net = nn.ModuleList(nn.Linear(96, 64, dtype=getattr(torch, name)) for name in dtypes.split())
    numbers, report = sum(p.numel() for p in net.parameters()), compress(net, bits=4.5, effort=0)
    assert 4.4 < 8 * stored_bytes(net) / numbers <= 4.5
    assert max(row.error for row in report.layers) < 0.1
    for options in {}, {"budget": 0.5, "bits": 4}:
        with pytest.raises(TypeError, match="either bits"):
            compress(net, **options)


def test_calibration_lowers_the_error_in_held_out_outputs():
    old = mlp()
    blind, net = copy.deepcopy(old), copy.deepcopy(old).train()
    compress(blind, 0.2)
    row = compress(net, 0.2, calibration=[(batch, "label") for batch in X[:400].split(100)]).layers[
        0
    ]
    assert net.training
    assert torch.equal(net[2].running_mean, old[2].running_mean)
    errors = [
        dense.relative_error(other.eval()(X[400:]), old(X[400:]).detach()) for other in (net, blind)
    ]
    assert errors[0] < 0.5 * errors[1]
    outputs = (X[:400] @ layer.weight.detach().T for layer in (net[0], old[0]))
    assert row.error == pytest.approx(dense.relative_error(*outputs), rel=1e-2)


def test_large_outputs_do_not_excuse_a_layers_errors():
    """An error costs the same in both, but one has more to round: its weight meets the mean."""

    class Sum(nn.ModuleList):
        def forward(self, x):
            return self[0](x) + self[1](x)

    net = Sum(nn.Linear(128, 64, bias=False) for _ in range(2))
    for layer, along_mean in zip(net, (3, 0), strict=True):
        layer.weight.data.normal_()[:, 0] = along_mean
    x = dense.gaussian(1000, 128).float()
    x[:, 0] = 30
    loud, quiet = compress(net, 4 / 32, calibration=[x], effort=0).layers
    assert loud.bytes_after > quiet.bytes_after


def test_a_convolution_is_calibrated_on_its_patches():
    net = nn.Sequential(nn.Conv2d(4, 16, 3, 2, 1, bias=False), nn.Conv2d(16, 16, 3, groups=2))
    images, old = dense.gaussian(8, 4, 12, 12).float().cumsum(2), copy.deepcopy(net[0])
    first, second = compress(net, 0.2, calibration=[images]).layers
    assert isinstance(net[1], NMDConv2d)
    assert (first.calibrated, second.calibrated) == (True, False)
    assert first.error == pytest.approx(
        dense.relative_error(net[0](images), old(images).detach()), rel=1e-2
    )


def test_a_pruned_layer_is_kept_exactly_when_it_fits():
    net = mlp()
    prune.l1_unstructured(net[0], "weight", 0.9)
    prune.l1_unstructured(net[0], "bias", 0.5)
    wanted = net(X).detach()
    compress(net, 0.15, layers="0")
    assert type(net[3]) is nn.Linear
    assert dense.relative_error(net(X), wanted) < 1e-3


def test_gpt2_converts_square_or_not_and_keeps_its_tie(tmp_path):
    net = gpt()
    wanted = net(TOKENS).logits.detach()
    report = compress(net, 0.6, calibration=[{"input_ids": TOKENS}])
    assert "transformer.wte = lm_head" in str(report)
    assert dense.relative_error(net(TOKENS).logits, wanted) < 0.01
    projection = net.transformer.h[0].mlp.c_fc
    assert projection.weight.shape == projection.to_dense().weight.shape == (32, 128)
    save_compressed(net, tmp_path / "net")
    fresh = load_compressed(gpt(), tmp_path / "net")
    assert fresh.lm_head.matrix is fresh.transformer.wte.matrix
    assert torch.equal(fresh(TOKENS).logits, net(TOKENS).logits)


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({"layers": "mlp"}, 2),
        ({"layers": ["*.c_proj"]}, 2),
        ({"layers": nn.Embedding}, 1),
        ({"exclude": "attn"}, 4),
    ],
)
def test_layers_are_chosen_by_name_pattern_or_class(options, count):
    assert len(compress(gpt(), 0.3, effort=0, **options).layers) == count


@pytest.mark.filterwarnings("ignore:.*nested tensors")
def test_transformer_layers_read_the_weight_on_every_path():
    net = nn.TransformerEncoder(nn.TransformerEncoderLayer(16, 2, 32, 0.0, batch_first=True), 2)
    x, padding = dense.gaussian(3, 5, 16).float(), torch.arange(5) > torch.tensor([[4], [2], [3]])
    twin = copy.deepcopy(net)
    compress(net, 0.3, calibration=[{"src": x, "src_key_padding_mask": padding}])
    layers = {name: layer for name, layer in net.named_modules() if isinstance(layer, NMDLinear)}
    assert len(layers) == 6
    for name, layer in layers.items():
        twin.get_submodule(name).weight.data.copy_(layer.weight)
    net(x).square().sum().backward()
    assert all(p.grad is not None for p in net.parameters())
    assert_close(net(x), twin(x))
    with torch.no_grad():
        assert_close(*(other.eval()(x, src_key_padding_mask=padding) for other in (net, twin)))


def test_layers_that_cannot_be_replaced_are_skipped_with_a_reason():
    class Doubled(nn.Linear):
        def forward(self, x):
            return 2 * super().forward(x)

    shared, hooked = nn.Linear(20, 20), nn.Linear(20, 20)
    hooked.register_forward_hook(lambda *_: None)
    normed = nn.utils.parametrizations.weight_norm(nn.Linear(20, 20))
    net = nn.Sequential(
        shared, shared, Doubled(20, 20), hooked, normed, nn.Linear(1, 1, dtype=torch.half)
    )
    report = compress(net, 0.3)
    assert [reason.split()[-1] for reason in report.skipped.values()] == [
        "own",
        "lose",
        "parametrised",
        "shrink",
    ]
    assert net[0] is net[1]
    assert isinstance(net[0], NMDLinear)


def test_an_all_zero_layer_is_left_to_train():
    net = mlp()
    nn.init.zeros_(net[3].weight)
    assert "all zero" in compress(net, 0.2).skipped["3"]


def test_a_frozen_layer_stays_frozen_and_the_generator_is_spared():
    net, state = mlp().requires_grad_(False), torch.get_rng_state()
    compress(net, 0.2)
    assert not any(p.requires_grad for p in net.parameters())
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"layers": "absent"}, "No layer matches 'absent'.*0, 3"),
        ({"layers": nn.ReLU}, "No layer matches 'ReLU'"),
        ({"exclude": "*"}, "No layer is left"),
        ({"budget": 1.5}, "at most 1"),
        ({"budget": 0.001}, "need at least 0.02"),
        ({"budget": None, "bits": 0.1}, "bits=0.1 leaves.*need at least 0.7"),
        ({"calibration": []}, "no batches"),
        ({"calibration": [X / 0]}, "inputs of 0 hold NaN"),
        ({"calibration": [X[:, :3]]}, "cannot be multiplied"),
        ({}, r"weight of 3.*\(2, 5\)"),
    ],
)
def test_a_failure_leaves_the_network_as_it_was(options, cause):
    net = mlp().train()
    net[3].weight.data[2, 5] = torch.nan
    layers = list(net)
    with pytest.raises((ValueError, RuntimeError), match=cause):
        compress(net, **{"budget": 0.3} | options)
    assert list(net) == layers
    assert all(layer.training and not layer._forward_pre_hooks for layer in net)


def test_a_fresh_network_loads_a_trained_one_with_equal_outputs(tmp_path):
    net = mlp()
    prune.l1_unstructured(net[3], "weight", 0.5)
    compress(net, 0.2, layers="0")
    net(X).sum().backward()
    torch.optim.Adam(net.parameters()).step()
    save_compressed(net, tmp_path / "net")
    assert (tmp_path / "net").stat().st_size < stored_bytes(net) + 2000
    assert torch.equal(load_compressed(mlp(), tmp_path / "net")(X), net(X))


def test_a_file_for_another_network_changes_nothing(tmp_path):
    net = mlp()
    compress(net, 0.2)
    save_compressed(net, tmp_path / "net")
    for place, layer in (2, nn.BatchNorm1d(7)), (3, nn.Linear(60, 31)):
        other = mlp()
        other[place] = layer
        before = copy.deepcopy(other.state_dict())
        with pytest.raises(ValueError, match="build the network as it"):
            load_compressed(other, tmp_path / "net")
        assert_close(other.state_dict(), before, rtol=0, atol=0)
    with pytest.raises(ValueError, match="load_compressed"):
        nmd.load(tmp_path / "net")


@pytest.mark.parametrize("progress", [True, None])
def test_it_shows_its_progress_when_asked_or_on_a_terminal(progress, capsys):
    compress(mlp(), 0.3, calibration=[X], effort=0, progress=progress)
    shown = capsys.readouterr().err
    assert ("calibrating" in shown and "packing layers" in shown) if progress else not shown


def test_the_report_sets_plain_rounding_beside_its_own_error():
    net = nn.Sequential(nn.Linear(256, 64, bias=False))
    weight = net[0].weight.data.normal_().clone()
    (row,) = compress(net, 4.25 / 32).layers
    plain = dense.relative_error(rivals.by_rounding(weight, 4), weight)
    assert row.error < 0.95 * row.rounding_error
    assert plain <= 1.001 * row.rounding_error < 1.15 * plain  # with groups as small as fit
