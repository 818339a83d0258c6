import dense
import matplotlib.pyplot as plt
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_relunmd as nmd
from torch_relunmd.decomposition.held_out import hold_out


def noisy(latent, seed=0):
    noise = dense.gaussian(*latent.shape, seed=seed + 77)
    return (latent + 0.05 * latent.norm() / noise.norm() * noise).relu()


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


@pytest.mark.parametrize("rank", [2, 4, 7])
def test_the_planted_rank_is_found_through_noise(rank):
    _, W, H = dense.planted(100, 80, rank, seed=rank)
    choice = nmd.tasks.choose_rank(noisy(W @ H).to_sparse(), range(1, 11), max_iter=80)
    assert abs(choice.rank - rank) <= 1
    assert 0.03 < choice.errors[rank] < 0.08
    assert choice.training_errors[10] < choice.training_errors[rank] < choice.errors[10]


def test_without_noise_the_smallest_exact_rank_wins():
    assert nmd.tasks.choose_rank(dense.planted(60, 50)[0], [5, 3, 2, 4], max_iter=300).rank == 3


def test_a_mask_and_the_models_options_are_passed_on():
    X, known = dense.planted_symmetric(70, offset=-0.5)[0], dense.random_mask(70, 70, 0.9)
    known &= known.T.clone()
    options = {"mask": known, "symmetric": True, "offset": -0.5, "max_iter": 100}
    choice = nmd.tasks.choose_rank(X.where(known, torch.nan), [2, 3], **options)
    assert choice.errors[3] < 0.01 < choice.errors[2]


@given(seed=st.integers(0, 999), known=st.sampled_from([0.3, 0.8, 1.0]), symmetric=st.booleans())
def test_hidden_entries_were_known_and_no_longer_are(seed, known, symmetric):
    X, known = dense.sparse_noise(12, 12, seed), dense.random_mask(12, 12, known, seed)
    X, known = (X + X.T, known | known.T) if symmetric else (X, known)
    hidden = hold_out(nmd.Target(X, mask=known), 0.3, seeded(seed), symmetric)
    assert known[hidden.rows, hidden.columns].all()
    assert torch.equal(hidden.values * hidden.rest.scale, X[hidden.rows, hidden.columns])
    rest = known.clone()
    rest[hidden.rows, hidden.columns] = False
    rest = rest & rest.T if symmetric else rest
    model = nmd.ReLUNMD((12, 12), 2, seed=seed, dtype=X.dtype)
    assert model.error(hidden.rest) == pytest.approx(dense.relative_error(model(), X, rest))


def test_a_sample_of_the_zeros_stands_for_them_all():
    X, W, H = dense.planted(1500, 1500, offset=-4.0)
    model = nmd.ReLUNMD.from_factors(W, H, offset=-2.5)  # most of its error is on zeros
    hidden = hold_out(nmd.Target(X.to_sparse()), 0.1, seeded())
    assert len(hidden.values) < 0.04 * X.numel()
    assert hidden.error(model) == pytest.approx(dense.relative_error(model(), X), rel=0.05)


def test_a_sparse_matrix_is_never_made_dense():
    X = sp.diags_array([1.0, 2.0], offsets=[0, 1], shape=(4000, 4000))
    with dense.LargestTensor() as largest:
        choice = nmd.tasks.choose_rank(X, [2], max_iter=1)
    assert choice.rank == 2
    assert largest.entries < 4000**2 / 10


def test_the_table_and_the_plot_show_the_errors():
    choice = nmd.tasks.choose_rank(dense.planted()[0], [1, 2], max_iter=20)
    assert "try larger ones" in str(choice)
    held_out, fitted, mark = nmd.plot.rank_choice(choice).axes[0].lines
    plt.close("all")
    assert dict(held_out.get_xydata().tolist()) == choice.errors
    assert dict(fitted.get_xydata().tolist()) == choice.training_errors
    assert mark.get_xdata()[0] == choice.rank == 2


@pytest.mark.parametrize(
    ("X", "ranks", "options", "cause"),
    [
        (torch.eye(9), [], {}, "ranks is empty"),
        (torch.eye(9), 4, {}, "several ranks"),
        (torch.eye(9), [2, 10], {}, "from 1 to 9"),
        (torch.eye(9), [2], {"held_out": 0}, "held_out must be"),
        (torch.eye(9), [2], {"ratio": 0.5}, "drop ratio"),
        (torch.zeros(9, 9), [2], {}, "too few nonzero"),
    ],
)
def test_a_mistake_is_named(X, ranks, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        nmd.tasks.choose_rank(X, ranks, **options)
