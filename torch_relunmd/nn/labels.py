"""From lists of labels to a batch of sparse targets."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate

from .. import checks


def collate_labels(samples: Sequence[Any], num_labels: int) -> Any:
    """A ``collate_fn`` that turns lists of labels into sparse (batch, ``num_labels``) targets.

    Each of the ``samples`` is a list of labels, a tuple that ends in one, or a mapping with one
    under "labels". The rest is collated as usual. A repeated label counts once.
    """
    first = samples[0] if len(samples) else []
    if isinstance(first, Mapping):
        if "labels" not in first:
            raise ValueError(f'A sample needs the key "labels", but has only {[*first]}.')
        rest = [{key: sample[key] for key in first if key != "labels"} for sample in samples]
        labels = _multi_hot([sample["labels"] for sample in samples], num_labels)
        return {**default_collate(rest), "labels": labels}
    if isinstance(first, tuple | list) and any(map(_is_collection, first)):
        labels = _multi_hot([sample[-1] for sample in samples], num_labels)
        return *default_collate([sample[:-1] for sample in samples]), labels
    return _multi_hot(samples, num_labels)


def _is_collection(value: Any) -> bool:
    return hasattr(value, "__len__") and getattr(value, "ndim", 1) > 0


def _multi_hot(label_lists: Sequence[Any], count: int) -> Tensor:
    count, places = checks.whole_number(count, "num_labels", 1), [np.zeros((2, 0), np.int64)]
    for number, given in enumerate(label_lists):
        labels = np.ravel(list(given) if isinstance(given, set | frozenset) else given)
        wrong = labels[(labels < 0) | (labels >= count)] if labels.dtype.kind in "iu" else labels
        if len(wrong):
            raise ValueError(
                f"Sample {number} of the batch has the label {wrong.tolist()[0]!r}, but labels "
                f"must be integers in the range 0 to {count - 1}."
            )
        labels = np.unique(labels).astype(np.int64)
        places.append(np.stack([np.full_like(labels, number), labels]))
    index, shape = torch.from_numpy(np.concatenate(places, 1)), (len(label_lists), count)
    ones = torch.ones_like(index[0], dtype=torch.float32)
    return torch.sparse_coo_tensor(
        index, ones, shape, device="cpu", check_invariants=False, is_coalesced=True
    )
