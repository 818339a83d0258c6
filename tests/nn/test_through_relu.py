"""``compress`` fits a layer through its ReLU, where nothing else reads the layer's output."""

import copy

import dense
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

import torch_relunmd as nmd

X = dense.gaussian(3000, 48).float() + 1
X[:, 0] = 3  # so that a layer without a bias can have few units that fire, too


def first_layer(bias=True):
    """Most of its units never fire, so their weights are of no use to anyone."""
    layer, live = nn.Linear(48, 128, bias=bias), torch.arange(128) < 40
    weight = dense.gaussian(128, 48, seed=1).float()
    weight[live] = weight[live, :4] @ weight[-4:] / 4
    weight[:, 0] = torch.where(live, 0, -20.0)
    layer.weight.data.copy_(weight)
    return layer


class Block(nn.Module):
    def __init__(self, between, bias=True):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.norm, self.last = first_layer(bias), nn.BatchNorm1d(128), nn.Linear(128, 8)
        self.norm.running_mean.normal_()
        self.norm.running_var.uniform_(0.5, 2)
        self.between = between

    def forward(self, x):
        return self.last(self.between(self, self.first(x)))


def compressed(net, **options):
    small = copy.deepcopy(net)
    report = nmd.nn.compress(
        small, 0.06, layers="first", calibration=X[:2500].split(500), **options
    )
    return small, report.layers[0]


@pytest.mark.parametrize(
    ("between", "bias"),
    [
        (lambda net, y: functional.relu(y), True),
        (lambda net, y: y.relu_(), False),
        (lambda net, y: net.norm(y).relu(), True),
    ],
)
def test_thin_factors_win_through_the_relu(between, bias, tmp_path):
    net = Block(between, bias).eval()
    (small, row), (plain, _) = compressed(net), compressed(net, effort=0)
    assert (row.through_relu, small.first.matrix.form) == (True, "low rank")
    assert (small.first.bias is None) != bias
    wanted = between(net, net.first(X[2500:])).detach()
    found = dense.relative_error(between(net, small.first(X[2500:])), wanted)
    assert row.error == pytest.approx(found, rel=0.2)
    assert found < 0.7 * dense.relative_error(between(net, plain.first(X[2500:])), wanted)
    assert row.error < min(row.svd_error, row.top_k_error)
    nmd.nn.save_compressed(small, tmp_path / "net")
    assert torch.equal(
        nmd.nn.load_compressed(Block(between, bias).eval(), tmp_path / "net")(X), small(X)
    )


@pytest.mark.parametrize(
    ("between", "training"),
    [
        (lambda net, y: y.relu() + 0.1 * y, False),
        (lambda net, y: functional.gelu(y), False),
        (lambda net, y: net.norm(y).relu(), True),
    ],
)
def test_a_layer_that_is_read_in_another_way_keeps_its_outputs(between, training):
    net = Block(between).train(training)
    small, row = compressed(net)
    assert not row.through_relu
    assert_close(small.first.bias, net.first.bias)


def test_a_convolution_becomes_two_thin_ones():
    net = nn.Sequential(nn.Conv2d(12, 128, 2, 2), nn.ReLU())
    net[0].weight.data.copy_(first_layer().weight.view(128, 12, 2, 2))
    images = functional.fold(X.view(120, 25, 48).mT, 10, 2, stride=2)
    wanted, image = net(images).detach(), images[:1].clone()
    assert nmd.nn.compress(net, 0.06, calibration=[images]).layers[0].through_relu
    with dense.LargestTensor() as seen, torch.no_grad():
        net(image)
    assert seen.entries < 128 * 48
    assert dense.relative_error(net(images), wanted) < 0.15
