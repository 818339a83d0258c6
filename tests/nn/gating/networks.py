"""Small networks in which few units fire, and a dense statement of what a gate does."""

import copy

import torch
from torch import nn

import torch_relunmd as nmd

QUICK = {"force": True, "effort": 0}


def tokens(*shape, width=24, seed=1):
    """Near a subspace of six dimensions, as real inputs are."""
    basis = torch.randn(6, width, generator=torch.Generator().manual_seed(0)) / 6**0.5
    generator = torch.Generator().manual_seed(seed)
    noise = 0.1 * torch.randn(*shape, width, generator=generator)
    return torch.randn(*shape, 6, generator=generator) @ basis + noise


def mlp(width=24, units=100, outputs=21):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(width, units), nn.ReLU(), nn.Linear(units, outputs))
    with torch.no_grad():
        if not net[0].weight.is_meta:
            net[0].bias -= net[0](tokens(500, width=width)).quantile(0.92, 0)
    return net


def gated(net, calibration=None, **options):
    calibration = tokens(300) if calibration is None else calibration
    nmd.nn.gate(net, calibration=calibration, **(QUICK | options))
    return net


def masked(net, dense):
    """A copy of ``dense`` whose hooks close the units that the gates of ``net`` do not pick."""
    dense = copy.deepcopy(dense)
    for name, layer in net.named_modules():
        if hasattr(layer, "predictor"):
            state = {key: own.double() for key, own in layer.predictor.state_dict().items()}

            def close(_, args, kwargs, output, state=state):
                (x,) = *args, *kwargs.values()
                scores = x.double() @ state["down"].T @ state["up"].T + state["offset"]
                return output * (scores > 0)

            dense.get_submodule(name).register_forward_hook(close, with_kwargs=True)
    return dense


def error(got, wanted):
    return float(((got.double() - wanted.double()).norm() / wanted.double().norm()).detach())


def is_dense(net):
    linears = [own for own in net.modules() if isinstance(own, nn.Linear)]
    return all(type(own) is nn.Linear and own.weight.is_contiguous() for own in linears)
