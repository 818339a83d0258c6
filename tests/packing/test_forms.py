"""Each form against the rival that it must match or beat, and the rounding under them."""

import dense
import pytest
import torch
from common import rivals
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd.models.storage.levels import Levels, Rounder
from torch_relunmd.packing.calibrated import Usage
from torch_relunmd.packing.candidates import Precision
from torch_relunmd.packing.forms import FORMS
from torch_relunmd.packing.job import Job
from torch_relunmd.packing.metric import Metric
from torch_relunmd.packing.rounding.factors import rounded_product
from torch_relunmd.packing.rounding.feedback import Columns, CoupledColumns, factored
from torch_relunmd.packing.rounding.tables import Sample, fitted_table
from torch_relunmd.packing.source import Source, target_for


def weight(kind, m=48, n=256):
    A = dense.gaussian(m, n).float()
    return {
        "gaussian": A,
        "uniform": A.erf(),
        "long tails": A**3,
        "uneven": A
        * dense.gaussian(m, 1, seed=1).exp().float()
        * dense.gaussian(n, seed=2).exp().float(),
        "shifted": A + 30 * dense.gaussian(m, 1, seed=1).float(),
    }[kind]


@pytest.mark.parametrize("kind", ["gaussian", "uniform", "long tails", "uneven", "shifted"])
@pytest.mark.parametrize("bits", [2, 3, 4, 8])
def test_it_never_loses_to_group_quantisation(kind, bits):
    A = weight(kind)
    packed = nmd.pack(A, A.numel() * (4 * bits + 1) // 32, effort=0)
    rival = dense.relative_error(rivals.by_rounding(A, bits), A)
    # A range for each group is hard to better for these, and it is among the forms tried.
    suits_ranges = kind in ("uniform", "shifted") or (kind, bits) == ("gaussian", 8)
    assert dense.relative_error(packed(), A) <= (1.002 if suits_ranges else 0.95) * rival


def test_weights_that_are_on_a_grid_already_are_kept():
    A = rivals.by_rounding(weight("gaussian"), 4)
    assert dense.relative_error(nmd.pack(A, A.numel() * 17 // 32)(), A) < 1e-3


@pytest.mark.parametrize("share", [2, 4])
@pytest.mark.parametrize("density", [0.02, 0.1, 0.5])
def test_it_never_loses_to_low_bit_top_k(density, share):
    A = weight("uneven", 192)
    A = A * (A.abs() > A.abs().quantile(1 - density))
    count = int(A.count_nonzero())
    nbytes = (2 * count + rivals.index_bytes(count, A.numel())) // share
    rival = dense.relative_error(rivals.by_best_top_k(A, nbytes, fitted_levels=True), A)
    assert dense.relative_error(nmd.pack(A, nbytes, effort=0)(), A) <= rival


@pytest.mark.parametrize(("causal", "total"), [(True, 1), (False, 1), (False, 100)])
def test_a_planted_softmax_with_peaks_is_found_from_the_map_alone(causal, total):
    scores = dense.gaussian(200, 4) @ dense.gaussian(4, 200, seed=1) * 0.6 + 6 * torch.eye(200)
    above = torch.ones(200, 200).triu(1).bool() & causal
    X = total * scores.masked_fill(above, -torch.inf).softmax(1).float()
    packed = nmd.pack(X, 4000)
    assert packed.form == "softmax"
    assert dense.relative_error(packed(), X) < min(
        2e-3, 0.1 * dense.relative_error(rivals.by_8_bit_top_k(X, 4000), X)
    )
    assert_close(packed().sum(1), X.sum(1), rtol=0.01, atol=0)
    assert not packed()[above].any()
    assert_close(packed.rows([199, 0, 7]), packed()[[199, 0, 7]])


def test_a_saturated_matrix_gets_a_ceiling(tmp_path):
    X = 3 * dense.planted(120, 100, 3)[0].clamp(max=1).float()
    packed = nmd.pack(X, 1400)
    nmd.save(packed, tmp_path / "packed")
    assert (packed.form, float(packed().max())) == ("relu", pytest.approx(3, rel=0.01))
    assert dense.relative_error(nmd.load(tmp_path / "packed")(), X) < 0.01


def test_a_graph_of_ones_costs_little_more_than_its_indices():
    X = dense.random_mask(300, 300, 0.02).float()
    packed = nmd.pack(X, rivals.index_bytes(int(X.sum()), X.numel()) + 50)
    assert torch.equal(packed(), X)


@pytest.mark.parametrize("bits", [2, 3, 4])
def test_calibrated_rounding_beats_gptq(bits):
    mixing = dense.gaussian(256, 256, seed=3) / torch.arange(1, 257)[:, None] ** 0.7
    x, held_out = (dense.gaussian(2000, 256, seed=4) @ mixing).float().split(1500)
    net, A = nn.Sequential(nn.Linear(256, 96, bias=False)), weight("long tails", 96)
    net[0].weight.data.copy_(A)
    nmd.nn.compress(net, (bits + 0.25) / 32, calibration=[x])
    rival = held_out @ rivals.by_gptq(A, x.T @ x, bits, reorder=True).T
    wanted = held_out @ A.T
    assert dense.relative_error(net(held_out), wanted) < 0.8 * dense.relative_error(rival, wanted)


def job_for(X, nbytes, calibrated):
    """With the rows' weights and the C that define its loss."""
    source, x = Source(target_for(X)), dense.gaussian(500, X.shape[1], seed=5).float().cumsum(1)
    usage = Usage(x.T @ x, len(x), dense.gaussian(len(X), seed=6).exp().float())
    metric = usage.expected(source) if calibrated else Metric(source)
    C = metric.C if calibrated else torch.eye(X.shape[1])
    return Job(metric, Precision(torch.float16), 0.1, nbytes), metric.rows, C


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize("name", FORMS)
def test_each_form_keeps_to_its_bytes_and_tells_its_true_loss(name, calibrated):
    X = dense.planted(48, 64, 3)[0].float() + 1e-3
    X /= X.sum(1, keepdim=True)
    job, rows, C = job_for(X, 1000, calibrated)
    ((parts, loss),) = FORMS[name].fit([job])
    miss = X / job.metric.scale - parts.dense(X)
    assert parts.nbytes <= 1000
    assert loss == pytest.approx(float(torch.einsum("i,ij,jk,ik", rows, miss, C, miss)), rel=0.01)


@pytest.mark.parametrize("name", ["grid", "sparse", "low rank"])
def test_on_noise_an_estimate_is_within_twice_the_fit(name):
    job = job_for(weight("gaussian", 128), 4000, calibrated=False)[0]
    (found,) = FORMS[name].fit([job])
    assert 0.5 < FORMS[name].estimate(job, [4000])[0] / found.loss < 2


@pytest.mark.parametrize("coupled", [False, True])
def test_a_pair_is_rounded_alike_however_its_terms_are_mixed(coupled):
    W = dense.gaussian(300, 6).float() * 0.3 ** torch.arange(6)
    H, mixing = dense.gaussian(6, 200, seed=1).float(), dense.gaussian(6, 6, seed=2).float()
    x = dense.gaussian(400, 200, seed=3).float().cumsum(1) if coupled else torch.eye(200)
    columns = CoupledColumns(x.T @ x, torch.ones(200)) if coupled else Columns(torch.ones(200))

    def error(product):
        return dense.relative_error(product @ x.T, W @ H @ x.T)

    errors = []
    for pair in (W, H), (W @ mixing, mixing.inverse() @ H):
        parts = rounded_product(*pair, 1548, torch.float16, torch.ones(300), columns)
        assert parts.nbytes <= 1548
        errors.append(error(parts.dense(W)))
    assert errors[1] == pytest.approx(errors[0], rel=0.05)
    # The same bytes: 4 bits a number, and a range for each term.
    assert errors[0] < 0.5 * error(rivals.on_a_range(W.T, 4).T @ rivals.on_a_range(H, 4))


# The least squared error for a unit Gaussian: Max's table, and then Panter and Dite's formula.
@pytest.mark.parametrize(
    ("width", "least", "slack"),
    [(1, 0.3634, 1.03), (2, 0.1175, 1.03), (3, 0.03454, 1.05), (4, 0.009497, 1.05),
     (5, 0.002505, 1.12), (8, 2.721 / 4**8, 1.3)],
)  # fmt: skip
def test_levels_for_a_gaussian_come_near_the_published_optimum(width, least, slack):
    values = dense.gaussian(1, 200_000).float()
    table = fitted_table(Sample.of(values, torch.ones(1)), width)[0]
    found = Rounder(Levels.from_ends(torch.tensor([width]), table[None]))(values)[1]
    assert 0.97 * least < (found - values).square().mean() < slack * least


@given(size=st.integers(1, 12), seed=st.integers(0, 99))
def test_feedback_factors_the_metric(size, seed):
    F = dense.gaussian(size + 2, size, seed=seed)
    mixing, d = factored(F.T @ F)
    assert not mixing.triu().any()
    unit = mixing + torch.eye(size)
    assert_close(unit.T * d @ unit, F.T @ F)
