"""Which layers feed only a ReLU."""

import dataclasses

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from transformers.pytorch_utils import Conv1D

from torch_relunmd.nn.gating.flow import ReLUFlow
from torch_relunmd.nn.trace import Tracer


class Net(nn.Module):
    def __init__(self, body):
        super().__init__()
        self.first, self.second, self.body = nn.Linear(6, 8), nn.Linear(8, 8), body
        self.norm = nn.BatchNorm1d(8)

    def forward(self, x):
        return self.body(self, self.first(x))


@dataclasses.dataclass
class Output:
    parts: dict


def feeds(net, x, *names):
    layers = {name: net.get_submodule(name) for name in names}
    flow = ReLUFlow(net.eval(), layers)
    with Tracer(net, layers.values(), lambda: [flow]).watching():
        output = net(x)
        if isinstance(output, torch.Tensor) and output.requires_grad:
            output.sum().backward()
    return flow.feeds()


RELUS = {
    "module": nn.ReLU(),
    "module in place": nn.ReLU(inplace=True),
    "functional": F.relu,
    "keyword": lambda h: torch.relu(input=h),
    "method": lambda h: h.relu(),
    "method in place": lambda h: h.relu_(),
    "result unused": lambda h: (F.relu_(h), h)[1],
    "clamp": lambda h: h.clamp(min=0),
    "clamp_min": lambda h: torch.clamp_min(h, 0.0),
    "maximum": lambda h: torch.max(h, torch.zeros_like(h)),
    "reshaped": lambda h: h.view(-1, h.shape[-1]).relu().reshape(h.size()),
    "dropout": lambda h: F.dropout(F.dropout(h, training=False).relu(), training=False),
    "transposed": lambda h: h.transpose(1, 2).contiguous().relu().mT,
    "cast": lambda h: h.double().relu().float(),
}


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("relu", RELUS.values(), ids=RELUS)
def test_each_form_of_a_relu_is_found_with_its_reader(relu, mode):
    net = Net(lambda net, h: net.second(relu(h)))
    with mode():
        found = feeds(net, torch.randn(3, 8, 6), "first", "second")
    assert found == {"first": (None, None, net.second)}


OTHERS = {
    "gelu": lambda net, h: net.second(F.gelu(h)),
    "leaky": lambda net, h: net.second(F.leaky_relu(h)),
    "clamp above zero": lambda net, h: h.clamp(min=0.1),
    "clamp with a ceiling": lambda net, h: h.clamp(0, 6),
    "a row's maximum": lambda net, h: torch.max(h),
    "residual": lambda net, h: net.second(h.relu()) + h,
    "added in place": lambda net, h: h.add_(1).relu(),
    "read through a view": lambda net, h: h.relu() * h.flatten()[0],
    "in a list": lambda net, h: torch.cat([h.relu(), h]),
    "as numbers": lambda net, h: (h.tolist(), h.relu()),
    "through data": lambda net, h: h.relu() + h.data,
    "returned": lambda net, h: (h.relu(), h),
    "returned within": lambda net, h: Output({"a": [h.relu(), h.view(-1)]}),
    "kept": lambda net, h: (setattr(net, "features", [h]), h.relu())[1],
    "normalised and not": lambda net, h: net.norm(h).relu() + h.relu(),
    "batch statistics": lambda net, h: F.batch_norm(h, None, None, training=True).relu(),
    "layer norm": lambda net, h: F.layer_norm(h, (8,)).relu(),
    "one call of two": lambda net, h: h.relu() + net.first(torch.ones(6)),
}


@pytest.mark.parametrize("body", OTHERS.values(), ids=OTHERS)
def test_any_other_use_of_the_output_rules_a_layer_out(body):
    assert feeds(Net(body), torch.randn(8, 6), "first") == {}


@pytest.mark.parametrize(
    "body",
    [
        lambda net, h: h.relu(),
        lambda net, h: net.second(h.relu().T),
        lambda net, h: net.second(h.relu_()) + h,
    ],
)
def test_a_relu_with_other_readers_has_no_one_reader(body):
    assert feeds(Net(body), torch.randn(8, 6), "first")["first"].reader is None


@pytest.mark.parametrize("affine", [True, False])
@pytest.mark.parametrize("kind", ["linear", "transposed", "convolution"])
def test_a_batch_norm_gives_its_scale_and_shift(kind, affine):
    layer, norm, x = {
        "linear": (nn.Linear(6, 8), nn.BatchNorm1d, torch.randn(5, 6)),
        "transposed": (Conv1D(8, 6), nn.BatchNorm1d, torch.randn(5, 6)),
        "convolution": (nn.Conv2d(3, 8, 3), nn.BatchNorm2d, torch.randn(2, 3, 6, 6)),
    }[kind]
    norm = norm(8, affine=affine)
    for value in [*norm.parameters(), norm.running_mean]:
        value.data.normal_()
    norm.running_var.uniform_(0.5, 2)
    pool = nn.MaxPool2d(2) if kind == "convolution" else nn.Identity()
    scale, shift, _ = feeds(nn.Sequential(layer, norm, pool, nn.ReLU(inplace=True)), x, "0")["0"]
    wanted = norm(layer(x)).movedim(1, -1)
    assert torch.allclose(layer(x).movedim(1, -1) * scale + shift, wanted, atol=1e-5)


def test_a_batch_norm_must_run_along_the_units():
    x = torch.randn(2, 8, 6)
    assert not feeds(Net(lambda net, h: net.norm(h).relu()), x, "first")
    assert feeds(Net(lambda net, h: net.norm(h.permute(0, 2, 1)).relu()), x, "first")
