"""What users do with fits, models, metrics and tasks; each use takes a device and gives tensors."""

import copy
import warnings
from functools import partial
from unittest import mock

import dense
import torch
from nn.attention_gates import decoders

import torch_relunmd as nmd
from torch_relunmd import metrics, tasks
from torch_relunmd.kernels import sampled
from torch_relunmd.linalg import without_autocast
from torch_relunmd.optim.registry import SOLVERS

X = (dense.planted_symmetric(30, 4)[0] + dense.planted_symmetric(30, 2, 1, -1)[0]).float()
SIGNED = torch.nn.functional.softshrink(
    dense.gaussian(30, 3) @ dense.gaussian(3, 30, seed=1)
).float()
NOISE = dense.gaussian(160, 30).float()
KNOWN = dense.random_mask(30, 30, 0.9)
POINTS = dense.gaussian(30, 3).float()
DISTANCES = (POINTS[:, None] - POINTS).square().sum(2)
ATTENTION = (POINTS[:, :2] @ POINTS[:, 1:].T).softmax(1)
SPARSE, KNOWN_OF_SPARSE = dense.sparse_noise(200, 150, 0, 2.3).float(), dense.random_mask(200, 150)
DECODER = decoders.HandWritten(rank=3)


def fit(device, X=X, steps=3, **options):
    return [nmd.decompose(X.to(device), 3, max_iter=steps, **options).model()]


def from_numpy(device):
    options = {"mask": KNOWN.double().numpy(), "device": device, "max_iter": 3}
    return [nmd.decompose(X.double().numpy(), 3, **options).model()]


def sampled_rounds(device):
    with mock.patch.object(sampled, "_LEAST_ENTRIES", 0):
        return fit(device, SPARSE, 2, mask=KNOWN_OF_SPARSE, offset="learn")


def rank_search(device):
    return [nmd.decompose(X.to(device), max_error=0.5, max_iter=5).model()]


def model_methods(device, X=X, **options):
    X = X.to(device)
    model = nmd.decompose(X, 3, max_iter=2, **options).model
    loss, backward = model.latent_loss(X), X.device.type != "privateuseone"  # autograd lacks it
    return [
        model(),
        model.latent(),
        model.rows([1, 2]),
        model.entries([1, 2], [2, 2]),
        model.topk([1, 2], 3, exclude=X)[0],
        model.latent_loss(X[3:5], rows=[3, 4]),
        model @ X,
        model.to_sparse().to_dense(),
        model.encode(X, max_iter=3),
        model.components()[1].abs(),
        X.new_tensor(model.error(X)),
        loss,
        *(torch.autograd.grad(loss + (model @ X).sum(), model.parameters()) if backward else ()),
    ]


def output_layer(device):
    head, X_there = nmd.nn.NMDOutput(3, 30, 1, device=device, dtype=X.dtype), X.to(device)
    head.weight.data.copy_(NOISE[:30, :3])
    hidden = POINTS.to(device)
    (values, indices), loss = head.topk(hidden, 3, exclude=X_there > 2), head.loss(hidden, X_there)
    backward = hidden.device.type != "privateuseone"
    return [
        values,
        metrics.functional.precision_at_k(indices, X_there),
        metrics.functional.ndcg_at_k(indices, X_there),
        head.loss(hidden, X_there, mask=KNOWN, reduction="none"),
        loss,
        *(torch.autograd.grad(loss, head.parameters()) if backward else ()),
    ]


def stepping(device):
    model = nmd.ReLUNMD(X.shape, 3, seed=0, dtype=X.dtype, device=device)
    solver = nmd.optim.EBCD(model, X)
    solver.step()
    solver.load_state_dict(solver.state_dict())
    return [solver.step(), model()]


def measures(device):
    pair, points = (SIGNED.to(device), X.to(device)), POINTS.to(device)
    given = {
        metrics.RelativeError(): pair,
        metrics.LatentError(): pair,
        metrics.SupportF1(): pair,
        metrics.CompressionRatio(): pair,
        metrics.MeanAngularDeviation(threshold=0.5): (points + 0.01, points),
    }
    return [metric.to(device)(*arguments) for metric, arguments in given.items()]


def completion(device):
    return [tasks.complete_low_rank(X.to(device), 3, max_iter=3).matrix]


def distances(device):
    D = DISTANCES.to(device)
    with warnings.catch_warnings(action="ignore"):  # of an outlying point
        return [tasks.complete_distances(D, D < 9, 3).distances]


def embedding(device):
    return [tasks.embed(X.to(device), 3, threshold=0.5, max_iter=3).points]


def clustering(device):
    graph = tasks.similarity_graph(POINTS.to(device))
    found = tasks.cluster(graph, 3, max_iter=3)
    return [graph.to_dense(), found.fit.model(), found.labels[:, None] == found.labels]


def packing(device):
    given = X, SIGNED, ATTENTION, NOISE[:30]
    with mock.patch("torch_relunmd.packing.api._FOR_THE_CPU", 0):  # as if they were large
        results = [nmd.pack(A.to(device), 500, effort=0.1)() for A in given]
    return [*results, nmd.pack(X.to(device), 500, effort=0)()]


def compression(device):
    layer = torch.nn.Linear(30, 160, bias=False, device=device, dtype=X.dtype)
    layer.weight.data.copy_(NOISE)
    results = []
    with torch.autocast("cpu", enabled=False), torch.no_grad():
        for budget in 0.03, 0.2:
            net = torch.nn.Sequential(layer)
            # Without gradients, since the network's own passes follow the user's settings.
            options = {"calibration": [X], "forward": lambda net, x: net(x.to(device)).shape}
            nmd.nn.compress(net, budget, **options)
            results.append(net[0].matrix())
    return results


def attention_gates(device):
    net = copy.deepcopy(DECODER).to(device)
    tokens = decoders.TOKENS.to(device)

    def forward(net, batch):  # the network's own passes would follow the user's settings
        with without_autocast(tokens.device):
            return net(batch).shape

    nmd.nn.gate_attention(net, 8, 3, tokens[:2], forward=forward, effort=0.02)
    with without_autocast(tokens.device):
        return [net.last(tokens)]


USES = {
    **{name: partial(fit, solver=name, symmetric="apb" in name) for name in SOLVERS},
    **{name: partial(fit, init=name, offset="learn") for name in ("svd", "nuclear", "sphere")},
    "by rows": partial(fit, steps=18, mask=KNOWN, l2=0.1),
    "a chosen penalty": partial(fit, steps=1, mask=KNOWN, l2="auto"),
    "links": partial(fit, X=(X > 2).float(), steps=1, l2="auto"),
    "lean momentum": partial(fit, solver="3b", solver_options={"exact": False}),
    "general": model_methods,
    "signed": partial(model_methods, X=SIGNED, signed=True),
    "symmetric": partial(model_methods, symmetric=True, exact_diagonal=True, init="svd"),
    **{
        use.__name__: use
        for use in (
            from_numpy,
            rank_search,
            sampled_rounds,
            output_layer,
            stepping,
            measures,
            completion,
            distances,
            embedding,
            clustering,
            packing,
            compression,
            attention_gates,
        )
    },
}
