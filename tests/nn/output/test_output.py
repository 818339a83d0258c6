"""NMDOutput in a training loop, and the batches that it takes."""

import copy
import pickle
import subprocess
import sys
from functools import partial

import dense
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from nn.output import tagger
from processes.launch import ENVIRONMENT
from torch.testing import assert_close
from torch.utils.data import DataLoader

from torch_relunmd.kernels import search
from torch_relunmd.nn import NMDOutput, collate_labels, functional

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore::FutureWarning")


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def test_it_shares_a_state_with_linear_and_passes_its_options_on():
    options = {"loss": "huber", "zero_weight": 0.3}
    head, linear = NMDOutput(5, 30, 2, **options), torch.nn.Linear(5, 30)
    head.load_state_dict(linear.state_dict())
    hidden, X = torch.randn(7, 5), dense.sparse_noise(7, 30).float()
    more = {"weights": X + 1, "mask": dense.random_mask(7, 30), "reduction": "sum"}
    wanted = functional.latent_loss(hidden, linear.weight, X, linear.bias, 2, **options, **more)
    head.loss(hidden, X).backward()
    for same in copy.deepcopy(head), pickle.loads(pickle.dumps(head)):
        assert torch.equal(same(hidden), linear(hidden))
        with torch.inference_mode():
            assert same.loss(hidden.clone(), X.to_sparse(), **more) == wanted


@pytest.mark.parametrize("bias", [False, True])
def test_topk_equals_that_of_the_dense_scores(back_end, monkeypatch, bias):
    monkeypatch.setattr(search, "_CPU_BLOCK", 1 << 15)
    head, hidden = NMDOutput(40, 1500, bias=bias, dtype=torch.float64), dense.gaussian(3, 10, 40)
    for parameter in head.parameters():
        parameter.data.normal_()
    scores, seen = head(hidden).detach(), torch.rand(3, 10, 1500) < 0.3
    assert_close(head.topk(hidden, 5), tuple(scores.topk(5)))
    assert_close(head.topk(hidden[0, 0], 5), tuple(scores[0, 0].topk(5)))
    wanted = tuple(scores.masked_fill(seen, -torch.inf).topk(5))
    for exclude in seen, seen.to_sparse(), sp.csr_array(seen.view(30, -1)):
        assert_close(head.topk(hidden, 5, exclude), wanted)
    assert head.topk(hidden[0, :0], 5, seen[0, :0])[1].shape == (0, 5)
    head.weight.data[700, 2] = torch.nan
    with pytest.raises(ValueError, match=r"weight has a NaN .*\(700, 2\)"):
        head.topk(hidden, 5)


def test_neither_the_loss_nor_topk_holds_all_scores(back_end):
    head, hidden = NMDOutput(4, 100_000, 1), torch.randn(200, 4, requires_grad=True)
    targets = collate_labels(torch.randint(100_000, (200, 3)), 100_000)
    with dense.LargestTensor() as largest:
        head.loss(hidden, targets).backward()
        head.topk(hidden, 3, targets)
    assert largest.entries < 200 * 100_000 / 8


def test_a_fresh_layers_sparse_gradient_has_only_the_rows_of_the_labels():
    head, hidden = NMDOutput(16, 1000, 1, sparse=True), torch.randn(2, 16)
    head = pickle.loads(pickle.dumps(head))
    for labels in [[7, 900], [7]], [[], [3]]:
        (head.loss(hidden, collate_labels(labels, 1000)) / 2).backward()
    before = head.weight.detach().clone()
    assert head.weight.grad.coalesce().indices().tolist() == [[3, 7, 900]]
    torch.optim.SparseAdam([head.weight]).step()
    assert (head.weight != before).any(1).nonzero().flatten().tolist() == [3, 7, 900]


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_it_learns_planted_labels_under_lightning(precision):
    trainer = tagger.fit(tagger.Tagger(), 32, 12, precision=precision)
    assert trainer.validate(trainer.model, tagger.loader(50), verbose=False)[0]["precision"] > 0.8


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # torch's own, at any graph break
def test_compiling_the_network_around_it_changes_nothing():
    net, batch = tagger.Tagger(), next(iter(tagger.loader(8)))

    def step(features, targets):
        hidden = net.body(features)
        return 2 * net.head.loss(hidden, targets), net.head.topk(hidden, 3)[1]

    results = []
    for function in step, torch.compile(step, backend="aot_eager"):
        loss, indices = function(*batch)
        results.append((loss, indices, torch.autograd.grad(loss, net.parameters())))
    assert_close(*results)


def test_two_processes_that_accumulate_equal_one_large_batch(tmp_path):
    command = [sys.executable, tagger.__file__, tmp_path / "states.pt"]
    subprocess.run(command, env=ENVIRONMENT, check=True, timeout=200)
    tagger.fit(alone := tagger.Tagger(), 128, 3)
    assert_close(torch.load(tmp_path / "states.pt"), [alone.state_dict()] * 2)


def test_collating_every_kind_of_sample():
    labels = [[4, 1, 4], [], np.array([0]), torch.tensor([2, 3]), {1}]
    wanted, features = torch.zeros(5, 6), torch.randn(5, 3)
    wanted[[0, 0, 2, 3, 3, 4], [1, 4, 0, 2, 3, 1]] = 1
    wanted, collate = wanted.to_sparse(), partial(collate_labels, num_labels=6)
    pairs = list(zip(features, labels, strict=True))
    assert_close(collate(labels), wanted)
    assert_close(next(iter(DataLoader(pairs, 5, collate_fn=collate))), (features, wanted))
    named = [{"x": x, "labels": some} for x, some in pairs]
    assert_close(collate(named), {"x": features, "labels": wanted})
    assert_close(collate([(features[2], 0)])[1].to_dense()[0], wanted[2].to_dense())
    assert collate([]).shape == (0, 6)


@pytest.mark.parametrize("label", [6, -1, 0.5, float("nan"), None])
def test_a_wrong_label_is_named(label):
    with pytest.raises(ValueError, match=f"Sample 1 .* label {label}, .* 0 to 5"):
        collate_labels([[1], [label, 2]], 6)
