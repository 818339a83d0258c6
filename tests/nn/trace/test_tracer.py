"""What a listener hears."""

import threading

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from torch_relunmd.nn.trace import Listener, Tracer, real_tokens


class Log(Listener):
    def __init__(self):
        self.lines = []

    def returned(self, call, output):
        self.lines.append([outer.name for outer in call.outwards()])
        output.sum()

    def after(self, operation):
        self.lines.append((operation.call.name, operation.name, operation.in_place))


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.relu = nn.Linear(4, 4), nn.ReLU(inplace=True)

    def forward(self, x, attention_mask=None):
        y = self.relu(self.layer(x))
        return 1 - y.view(x.shape)


ONE_CALL = [
    ("0.layer", "linear", False),
    ["0.layer", "0", ""],
    ("0", "relu", False),
    ("0", "view", False),
    ("0", "sub", False),
    ["0", ""],
    [""],
]


def test_it_hears_the_network_alone_and_nothing_is_left():
    net, x, log = nn.Sequential(Block()), torch.ones(2, 4), Log()
    with Tracer(net, [net[0].layer], lambda: [log]).watching():
        net(x).exp()
    net(x)
    assert log.lines == ONE_CALL
    assert not any(module._forward_hooks or module._forward_pre_hooks for module in net.modules())


def test_a_call_that_checkpointing_repeats_is_heard_once():
    net, log = nn.Sequential(Block()), Log()
    with Tracer(net, [net[0].layer], lambda: [log]).watching():
        checkpoint(net, torch.ones(2, 4), use_reentrant=False).sum().backward()
    assert log.lines == ONE_CALL


def test_threads_that_overlap_have_a_stack_each():
    net, logs, both_inside = nn.Sequential(Block()), [], threading.Barrier(2, timeout=30)
    net[0].register_forward_pre_hook(lambda _, args: (both_inside.wait(), args)[1])

    def listen():
        logs.append(log := Log())
        return [log]

    threads = [threading.Thread(target=net, args=(torch.ones(2, 4),)) for _ in range(2)]
    with Tracer(net, [net[0].layer], listen).watching():
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    assert [log.lines for log in logs] == [ONE_CALL] * 2


def test_a_mask_that_a_hook_adds_tells_the_padding():
    net, mask, found = Block(), torch.tensor([[1, 1, 0], [1, 0, 0]]), []
    net.register_forward_pre_hook(lambda _, args: (*args, mask))

    class Padding(Listener):
        def returned(self, call, output):
            if call.name == "layer":
                found.extend(real_tokens(call, call.input).tolist())

    with Tracer(net, [net.layer], lambda: [Padding()]).watching():
        net(torch.ones(2, 3, 4))
    assert found == [True, True, False, True, False, False]
