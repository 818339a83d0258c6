import dense
import pytest
import scipy.sparse as sp
import torch
from sklearn.metrics import f1_score, precision_score, recall_score
from torchmetrics import MetricCollection

import torch_relunmd as nmd
from torch_relunmd import metrics
from torch_relunmd.metrics import functional

X, THETA, KNOWN = dense.sparse_noise(), dense.gaussian(30, 24), dense.random_mask(30, 24)
SUPPORTS = X[KNOWN] != 0, THETA[KNOWN] > 0


@pytest.mark.parametrize(
    ("kind", "function", "given", "wanted"),
    [
        (
            metrics.RelativeError,
            functional.relative_error,
            THETA.relu(),
            dense.relative_error(THETA.relu(), X, KNOWN),
        ),
        (
            metrics.LatentError,
            functional.latent_error,
            THETA,
            dense.latent_loss(THETA, X, KNOWN).sqrt() / X[KNOWN].norm(),
        ),
        (
            metrics.SupportPrecision,
            functional.support_precision,
            THETA.relu(),
            precision_score(*SUPPORTS),
        ),
        (metrics.SupportRecall, functional.support_recall, THETA.relu(), recall_score(*SUPPORTS)),
        (metrics.SupportF1, functional.support_f1, THETA.relu(), f1_score(*SUPPORTS)),
    ],
)
def test_uneven_batches_and_the_function_equal_the_formula(kind, function, given, wanted):
    target, metric = X.where(KNOWN, torch.nan), kind().to(torch.bfloat16)
    for rows in slice(0, 0), slice(0, 3), slice(3, 30):
        metric(given[rows], target[rows], mask=KNOWN[rows])
    assert metric.compute().item() == pytest.approx(float(wanted))
    huge = function((given * 1e30).float(), (target * 1e30).float().to_sparse(), mask=KNOWN)
    assert huge.item() == pytest.approx(float(wanted), rel=1e-5)


def test_compression_ratio_counts_stored_bytes():
    model, metric = nmd.ReLUNMD((30, 24), 2), metrics.CompressionRatio()
    assert metric(model, X.float()).item() == pytest.approx(109 / 720)
    sparse_bytes = 16 * int(X.count_nonzero()) + 8 * 31
    assert functional.compression_ratio(model, X.to_sparse_csr()).item() == pytest.approx(
        436 / sparse_bytes
    )


def test_angular_deviation_equals_the_formula_on_sparse_points():
    points, embedded = dense.sparse_noise(40, 900, threshold=2), dense.gaussian(40, 3)
    before, after = (
        torch.cosine_similarity(side[:, None], side, dim=2) for side in (points, embedded)
    )
    near = (before > 0.01).triu(1)
    wanted = (before[near].acos() - after[near].acos()).abs().mean().item()
    found = metrics.MeanAngularDeviation(threshold=0.01)(embedded, sp.csr_array(points.numpy()))
    assert found.item() == pytest.approx(wanted, rel=1e-4)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="shape"):
        functional.relative_error(X[0], X)
    with pytest.raises(ValueError, match="NaN"):
        functional.relative_error(X / 0, X)


def test_a_collection_keeps_metrics_apart_whose_first_batches_agree():
    members = {
        "precision": metrics.SupportPrecision(),
        "recall": metrics.SupportRecall(),
        "strict": metrics.SupportRecall(threshold=0.5),
    }
    collection = MetricCollection(members)
    collection.update(torch.ones(1), torch.ones(1))
    collection.update(torch.tensor([0.1, 1, 0]), torch.ones(3))
    found = {name: value.item() for name, value in collection.compute().items()}
    assert found == {"precision": 1, "recall": 0.75, "strict": 0.5}


def test_a_refused_batch_or_a_cast_loses_no_earlier_batch():
    metric = metrics.RelativeError()
    metric(3e3 * X, 1e3 * X)
    with pytest.raises(ValueError, match="NaN"):
        metric(X / 0, X)
    assert metric.to(torch.float16).compute().item() == pytest.approx(2)
