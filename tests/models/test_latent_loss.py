import dense
import pytest
import scipy.sparse as sp
import torch
from torch.testing import assert_close

import torch_relunmd as nmd


class Loss(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, *args, **options):
        return self.model.latent_loss(*args, **options)


@pytest.mark.parametrize("symmetric", [False, True])
@pytest.mark.parametrize("masked", [False, True])
def test_value_and_gradcheck(back_end, symmetric, masked):
    X, known = dense.sparse_noise(8, 8) * 20, dense.random_mask(8, 8)
    X, known = X + X.T, known & known.T if masked else None
    options = {"offset": "learn", "seed": 0, "dtype": torch.float64}
    model = (
        nmd.SymmetricReLUNMD(8, 2, **options) if symmetric else nmd.ReLUNMD((8, 8), 2, **options)
    )
    expected = dense.latent_loss(model.latent(), X, known)
    assert_close(model.latent_loss(X, mask=known), expected)
    norm = (X if known is None else X[known]).norm()
    assert_close(model.latent_loss(X, mask=known, relative=True), expected / norm**2)

    names, values = zip(*Loss(model).named_parameters(), strict=True)

    def loss(*values):
        given = dict(zip(names, values, strict=True))
        return torch.func.functional_call(Loss(model), given, (X,), {"mask": known})

    assert torch.autograd.gradcheck(loss, values)


def test_adam_finds_a_planted_solution():
    X = nmd.Target(dense.planted()[0].float())
    model = nmd.ReLUNMD(X.shape, 3, seed=1)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(800):
        optimizer.zero_grad()
        model.latent_loss(X).backward()
        optimizer.step()
    assert model.error(X) < 1e-2


def test_neither_direction_makes_a_dense_matrix(back_end):
    X = sp.random_array((3000, 3000), density=1e-3, random_state=0)
    model = nmd.ReLUNMD(X.shape, 4, seed=0)
    with dense.LargestTensor() as largest:
        (model.latent_loss(X) + (model @ torch.ones(3000)).sum()).backward()
    assert model.W.grad.abs().sum() > 0
    assert largest.entries < 3000 * 3000 / 10


def test_autocast_leaves_it_exact(back_end):
    X, model = dense.sparse_noise(), nmd.ReLUNMD((30, 24), 3, seed=0)
    with torch.autocast("cpu"):
        inside = model.latent_loss(X)
    assert torch.equal(inside, model.latent_loss(X))
