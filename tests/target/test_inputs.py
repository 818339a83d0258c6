import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from dense import random_mask, sparse_noise

import torch_relunmd as nmd

X = (sparse_noise(7, 5) * 4).round()


def held(target):
    entries = target.nonzeros
    dense = torch.zeros(target.shape, dtype=torch.float64)
    dense[entries.rows(), entries.columns.long()] = entries.values.double() * target.scale
    return dense


FORMS = {
    "dense": lambda: X.clone(),
    "transposed view": lambda: X.T.contiguous().T,
    "needs grad": lambda: X.clone().requires_grad_(),
    "coo": lambda: X.to_sparse_coo(),
    "hybrid coo": lambda: X.to_sparse(1),
    "csr": lambda: X.to_sparse_csr(),
    "csc": lambda: X.to_sparse_csc(),
    "bsr": lambda: X.to_sparse_bsr((7, 1)),
    "numpy": lambda: X.numpy().copy(),
    "numpy, column-major": lambda: np.asfortranarray(X.numpy()),
    "numpy, reversed": lambda: X.numpy()[::-1].copy()[::-1],
    "numpy, big-endian": lambda: X.numpy().astype(">f4"),
    "numpy, read-only": lambda: np.broadcast_to(X.numpy(), X.shape),
    "numpy matrix": lambda: sp.csr_matrix(X.numpy()).todense(),
    "scipy matrix": lambda: sp.csr_matrix(X.numpy()),
    **{
        f"scipy {kind}": lambda kind=kind: sp.coo_array(X.numpy()).asformat(kind)
        for kind in ("coo", "csr", "csc", "lil", "dok", "dia", "bsr")
    },
}


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_holds_the_same_matrix(form):
    assert torch.equal(held(nmd.Target(FORMS[form]())), X)


@pytest.mark.parametrize("name", ["uint8", "int16", "int64", "uint64", "float16", "bool"])
def test_every_real_dtype(name):
    array = X.numpy().astype(name)
    expected = torch.from_numpy(array.astype(float))
    forms = [array, torch.from_numpy(array)] + ([] if name == "float16" else [sp.csr_array(array)])
    for form in forms:
        assert torch.equal(held(nmd.Target(form)), expected)


@pytest.mark.parametrize(
    ("matrix", "asked", "working"),
    [
        (X, None, torch.float64),
        (X.to_sparse_csr(), None, torch.float64),
        (X.numpy(), None, torch.float32),
        (X.bfloat16(), None, torch.float32),
        (X.long(), torch.float64, torch.float64),
        (X, torch.float32, torch.float32),
    ],
)
def test_working_dtype(matrix, asked, working):
    assert nmd.Target(matrix, dtype=asked).dtype == working


def test_duplicates_add_and_stored_zeros_are_zeros():
    rows, columns, values = [0, 0, 1, 1, 1], [1, 1, 0, 0, 1], [3.0, -1.0, 2.0, -2.0, 0.0]
    expected = torch.tensor([[0.0, 2.0], [0.0, 0.0]], dtype=torch.float64)
    for matrix in (
        torch.sparse_coo_tensor([rows, columns], values, (2, 2), check_invariants=True),
        sp.coo_array((values, (rows, columns)), shape=(2, 2)),
        sp.csr_array((values, columns, [0, 2, 5]), shape=(2, 2)),
    ):
        target = nmd.Target(matrix)
        assert target.nnz == 1
        assert torch.equal(held(target), expected)


def test_duplicates_of_bool_stay_true():
    matrix = sp.coo_array(([True, True], ([0, 0], [0, 0])), shape=(1, 2))
    assert held(nmd.Target(matrix)).tolist() == [[1.0, 0.0]]


def test_the_callers_matrix_is_never_changed():
    unsorted = sp.csr_array(([5.0, 0.0, 1.0, 2.0], [2, 0, 2, 1], [0, 3, 4]), shape=(2, 3))
    before = copy.deepcopy(unsorted)
    dense = X.clone()
    for matrix in unsorted, dense:
        nmd.decompose(matrix, 1, max_iter=3)
    assert torch.equal(dense, X)
    for part in "data", "indices", "indptr":
        assert np.array_equal(getattr(unsorted, part), getattr(before, part))


@pytest.mark.parametrize("layout", [torch.strided, torch.sparse_coo, torch.sparse_csr])
def test_later_changes_do_not_reach_the_target(layout):
    matrix = (X / X.max()).clone()
    matrix = matrix if layout == torch.strided else matrix.to_sparse(layout=layout)
    target = nmd.Target(matrix)
    (matrix if layout == torch.strided else matrix.values()).zero_()
    assert torch.equal(held(target), X / X.max())


@pytest.mark.parametrize("share", [0.2, 0.9])
def test_every_form_of_mask_hides_the_same_entries(share):
    known = random_mask(7, 5, share)
    spoilt = X.where(known, torch.nan)
    masks = known, known.float(), known.numpy(), known.to_sparse(), sp.csr_array(known.numpy())
    targets = [nmd.Target(spoilt, mask=mask) for mask in masks]
    targets.append(nmd.Target(np.ma.masked_invalid(spoilt.numpy())))
    for target in targets:
        assert torch.equal(held(target), X * known)
        assert target.known_entries == known.sum()


def test_a_used_target_can_be_pickled():
    target = nmd.Target(X)
    model = nmd.decompose(target, 2, max_iter=2).model
    assert model.error(pickle.loads(pickle.dumps(target))) == model.error(target)
