import dense
import pytest
import scipy.sparse as sp
import torch
from sklearn.metrics import ndcg_score
from torchmetrics import MetricCollection

from torch_relunmd import metrics
from torch_relunmd.metrics.functional import ndcg_at_k, precision_at_k

X, SCORES = dense.sparse_noise(30, 12, threshold=1), dense.gaussian(30, 12)
TOP = SCORES.topk(6).indices


@pytest.mark.parametrize("kind", [torch.clone, torch.Tensor.to_sparse, sp.csr_array])
def test_uneven_batches_and_the_functions_equal_the_dense_measures(kind):
    assert not X.any(1).all()
    members, wanted = {}, {}
    for k in 1, 4, None:
        hits, gain = (X.gather(1, TOP[:, :k]) > 0).double(), ndcg_score(X, SCORES, k=k or 6)
        assert precision_at_k(TOP, kind(X), k=k).item() == pytest.approx(hits.mean().item())
        assert ndcg_at_k(TOP.view(5, 6, 6), kind(X), k=k).item() == pytest.approx(gain)
        members |= {f"p{k}": metrics.PrecisionAtK(k), f"n{k}": metrics.NDCGAtK(k)}
        wanted |= {f"p{k}": hits.mean().item(), f"n{k}": gain}
    collection = MetricCollection(members)
    for rows in slice(0, 0), slice(0, 3), slice(3, 30):
        collection.update(TOP[rows], kind(X[rows]))
    assert {name: v.item() for name, v in collection.compute().items()} == pytest.approx(wanted)


def test_an_index_of_minus_one_is_a_miss_and_a_batch_may_have_no_label():
    indices = torch.tensor([[0, -1], [-1, -1]])
    assert precision_at_k(indices, torch.ones(2, 3)) == 0.25
    assert ndcg_at_k(indices, torch.eye(2)) == 0.5
    assert ndcg_at_k(indices, torch.zeros(2, 3)) == 0


def test_bad_input_is_named():
    for indices, targets, k, words in [
        (SCORES, X, 1, "second result of topk"),
        (TOP, X, 7, "from 1 to 6"),
        (TOP, X[:3], 1, r"shape \(30, 12\)"),
        (TOP + 9, X, 1, "only 12 columns"),
        (TOP, X / 0, 1, "targets has NaN"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            precision_at_k(indices, targets, k=k)
