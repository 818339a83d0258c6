"""Objects that an earlier release pickled open whole, wherever their classes live now."""

import pickle

import pytest
import torch
from callbacks import fits
from promises import record
from torch.testing import assert_close

import torch_relunmd as nmd

CLASSES = {
    1: {
        "general": nmd.ReLUNMD,
        "symmetric": nmd.SymmetricReLUNMD,
        "signed": nmd.SignedNMD,
        "packed": nmd.PackedMatrix,
        "stack": nmd.PackedStack,
        "network": torch.nn.Sequential,
        "linear": nmd.nn.NMDLinear,
        "convolution": nmd.nn.NMDConv2d,
        "embedding": nmd.nn.NMDEmbedding,
    }
}
CLASSES[2] = CLASSES[1] | {
    "ceiling": nmd.ReLUNMD,
    "models": nmd.ModelStack,
    **dict.fromkeys(["softmax", "saturated", "pruned"], nmd.PackedMatrix),
    "gated": torch.nn.Sequential,
    "activations": nmd.ActivationNMD,
}
CLASSES[3] = CLASSES[2] | {"output": nmd.nn.NMDOutput, "huber": nmd.ReLUNMD}


@pytest.fixture(params=CLASSES)
def version(request):
    return request.param


@pytest.fixture
def kept(version):
    return torch.load(record.HERE / f"format-{version}-pickles.pt", weights_only=False)


def test_modules_give_their_outputs_and_pickle_again(kept, version):
    assert {name: type(module) for name, (module, *_) in kept["modules"].items()} == CLASSES[
        version
    ]
    for module, arguments, wanted in kept["modules"].values():
        assert_close(module(*arguments), wanted)
        assert_close(pickle.loads(pickle.dumps(module))(*arguments), wanted)


@pytest.mark.parametrize("name", ["network", "linear", "convolution", "embedding"])
def test_layers_train_on(kept, name):
    module, arguments, before = kept["modules"][name]
    module(*arguments).square().sum().backward()
    torch.optim.Adam(module.parameters(), 1e-3).step()
    assert module(*arguments).square().sum() < before.square().sum()


def test_a_solver_goes_on_where_it_was(kept):
    model, solver = kept["solver"]
    solver.step()
    assert_close(model(), kept["stepped"])


def test_results_can_be_read(kept):
    recorder, maps = kept["recorder"]
    assert_close(recorder.get(0, 0), maps)
    assert f"{kept['report'].bytes_after:,}" in str(kept["report"])
    assert kept["fit"].n_iter == 3
    assert kept["comparison"].reconstruction("SVD").shape == (8, 8)


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")  # from another scikit-learn
@pytest.mark.parametrize("version", [2, 3])
def test_newer_results_can_be_used(kept, version):
    transformer, X, codes = pickle.loads(kept["transformer"])
    # The stored codes are those of nine steps, so a solver may find others that are as good.
    rebuilt = map(transformer.inverse_transform, (transformer.transform(X), codes))
    miss, former_miss = (((rows - X) ** 2).sum() for rows in rebuilt)
    assert miss <= 1.01 * former_miss
    if version == 2:
        assert former_miss == pytest.approx(transformer.reconstruction_err_**2, rel=0.1)
    else:  # its nine steps left a penalised fit further from the best codes
        assert former_miss < transformer.reconstruction_err_**2
    assert kept["stack fit"][1].n_iter == 3
    assert len(kept["gate report"].blocks) == 1


@pytest.mark.filterwarnings("ignore:::lightning", "ignore::FutureWarning")
def test_a_callback_still_compresses(kept):
    assert isinstance(fits.fit(kept["callback"], epochs=2)[0].body[0], nmd.nn.NMDLinear)
