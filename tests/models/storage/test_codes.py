"""The stored bytes, against a reader written from docs/format.md."""

import dense
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_relunmd as nmd
from torch_relunmd import PackedMatrix
from torch_relunmd.models.storage.indices import (
    EliasFano,
    Gaps,
    _elias_fano,
    coded_support,
    elias_fano_bytes,
    support_bytes,
)
from torch_relunmd.models.storage.parts import Parts
from torch_relunmd.models.storage.product import fused_product
from torch_relunmd.models.storage.values import Coded


def as_number(data):
    return int.from_bytes(bytes(data.tolist()), "little")


def by_the_manual(coded):
    (m, n), string, rows = coded.shape, as_number(coded.codes), []
    for i in range(m):
        width, row = coded.width if coded.widths is None else int(coded.widths[i]), []
        for j in range(n):
            code, run = string >> j * width & (1 << width) - 1, 1 << max(0, width - 3)
            if coded.levels is not None:
                first, last = coded.levels[width - coded.width, code // run].tolist()
                value = first + (last - first) * (code % run) / max(1, run - 1)
            else:
                value = (
                    code / 2**width if coded.origins is not None else (2 * code + 1) / 2**width - 1
                )
            if coded.groups is not None:
                value *= float(coded.groups[i, j // coded.group])
            if coded.origins is not None:
                value += float(coded.origins[i, j // coded.group])
            row.append(value * (1 if coded.columns is None else float(coded.columns[j])))
        string >>= -(-n * width // 8) * 8
        rows.append(row)
    return torch.tensor(rows) * coded.scale[:, None] * 2.0**coded.exponent


@st.composite
def coded_matrices(draw, shape=None):
    m, n = shape or (draw(st.integers(1, 5)), draw(st.integers(1, 150)))
    width = draw(st.integers(0, 16) | st.integers(3, 5))
    generator = torch.Generator().manual_seed(draw(st.integers(0, 99)))

    def positive(*shape):
        return (torch.rand(shape, generator=generator) + 0.5).half()

    coded = Coded((m, n), width, 0, draw(st.integers(-9, 9)), positive(m).float())
    widths = torch.full((m,), width)
    if draw(st.booleans()):
        widths = torch.randint(width, 17, (m,), generator=generator)
        coded = coded._replace(widths=widths.to(torch.uint8))
    if draw(st.booleans()):
        coded = coded._replace(levels=(positive(17 - width, 16).cumsum(1) - 8).view(-1, 8, 2))
    if draw(st.booleans()):
        coded = coded._replace(columns=positive(n) * draw(st.sampled_from([1, -1e-6])))
    if group := draw(st.sampled_from([0, 5, 32])):
        shape = m, -(-n // group)
        origins = positive(*shape) - 1 if draw(st.booleans()) else None
        coded = coded._replace(group=group, groups=positive(*shape), origins=origins)
    return coded.holding(torch.randint(1 << 16, (m, n), generator=generator) % 2 ** widths[:, None])


@given(coded=coded_matrices(), first=st.integers(0, 149))
def test_values_decode_as_the_manual_says(variant, coded, first):
    coded.check()
    wanted, first = by_the_manual(coded), first % coded.shape[1]
    tolerance = {"rtol": 1e-5, "atol": 1e-5 * float(wanted.abs().max())}
    assert_close(coded.decoded(torch.float32), wanted, **tolerance)
    rows, columns = torch.tensor([len(wanted) - 1, 0]), slice(first, None)
    assert_close(coded.decoded(torch.float32, rows, columns), wanted[rows, columns], **tolerance)


@given(coded=coded_matrices())
def test_rounding_finds_the_nearest_level(coded):
    wanted = coded.decoded(torch.float32)
    near = wanted + 0.1 * wanted.abs().max() * dense.gaussian(*coded.shape).float()
    found = coded.rounding(near).decoded(torch.float32)
    assert ((found - near).abs() <= (wanted - near).abs() + 1e-5 * wanted.abs().max()).all()
    assert (
        dense.relative_error(coded.rounding(wanted).decoded(torch.float32) + 1, wanted + 1) < 1e-5
    )


@st.composite
def packed_matrices(draw, sizes):
    """Any mix of factors, a grid and a sparse remainder, with the matrix that they stand for."""
    m, n = draw(st.sampled_from(sizes))
    parts, wanted = Parts((m, n), "sparse", exponent=draw(st.integers(-3, 3))), torch.zeros(m, n)
    if draw(st.booleans()):
        parts = parts._replace(form="rounded", grid=draw(coded_matrices((m, n))))
        wanted += parts.grid.decoded(torch.float32)
    if rank := draw(st.sampled_from([0, 1, 19])):
        W, H = draw(coded_matrices((rank, m))), draw(coded_matrices((rank, n)))
        parts = parts._replace(form="low rank", W=W, H=H)
        wanted += W.decoded(torch.float32).T @ H.decoded(torch.float32)
    mask = dense.random_mask(m, n, draw(st.sampled_from([0, 0.01, 0.3])))
    mask[m // 2] |= draw(st.booleans())
    if count := len(indices := mask.flatten().nonzero()[:, 0]):
        rows = draw(st.sampled_from([1, -(-count // 100)]))
        values = draw(coded_matrices((rows, -(-count // rows))))
        codes = coded_support(indices, m * n), EliasFano(_elias_fano(indices, m * n))
        unused = rows * values.shape[1] - count
        parts = parts._replace(values=values, support=draw(st.sampled_from(codes)), unused=unused)
        wanted[mask] += values.decoded(torch.float32).flatten()[:count]
    matrix = PackedMatrix._from_parts(parts, torch.float32, "cpu", trainable=True)
    return matrix, wanted * 2.0**parts.exponent


@settings(max_examples=25)
@given(
    packed=packed_matrices([(1, 1), (7, 33), (200, 64), (131, 300), (6, 1100)]),
    count=st.sampled_from([1, 3]),
)
def test_the_kernel_multiplies_by_any_mix_of_parts(variant, threads, packed, count):
    (matrix, wanted), _ = packed, threads(count)
    for tokens in 1, 2, 17:
        x = dense.gaussian(tokens, wanted.shape[1]).float()
        with torch.no_grad():
            found = fused_product(matrix, x)
        assert (found is None) == (nmd.native.library() is None)
        if found is not None:
            largest = float((x.abs() @ wanted.abs().T).max())
            assert_close(found, x @ wanted.T, rtol=0, atol=1e-5 * largest)


@settings(max_examples=25)
@given(packed=packed_matrices([(700, 40), (90, 600)]), row=st.integers(0, 89))
def test_a_few_rows_are_read_alone(back_end, packed, row):
    matrix, wanted = packed
    index = torch.tensor([len(wanted) - 1, row, len(wanted) // 2])
    found = matrix.rows(index)
    assert_close(found, wanted[index], rtol=0, atol=1e-5 * float(wanted.abs().max()))


@given(data=st.data(), size=st.one_of(st.integers(1, 40), st.integers(1, 10**13)))
def test_indices_survive_their_code(variant, data, size):
    starts = data.draw(st.sets(st.integers(0, size - 1), min_size=1))
    run = data.draw(st.sampled_from([1, 30]))
    indices = torch.tensor(
        sorted({min(start + k, size - 1) for start in starts for k in range(run)})
    )
    support, count = coded_support(indices, size), len(indices)
    assert sum(code.nbytes for code in support) == support_bytes(indices, size)
    assert support_bytes(indices, size) <= elias_fano_bytes(count, size)
    assert torch.equal(support.indices(count, size), indices)
    below = support.reader(count, size)
    assert torch.equal(below(size // 2), indices[indices < size // 2])
    assert torch.equal(below(size), indices[indices >= size // 2])


@pytest.mark.parametrize("density", [0.003, 0.02, 0.1, 0.5])
def test_random_indices_take_little_more_than_their_entropy(density):
    indices = dense.random_mask(1, 400_000, density)[0].nonzero()[:, 0]
    p = torch.tensor(len(indices) / 400_000)
    entropy = -400_000 * (p * p.log2() + (1 - p) * (1 - p).log2()) / 8
    assert support_bytes(indices, 400_000) < 1.03 * entropy


def test_a_band_is_far_cheaper_than_random_indices():
    band = torch.ones(500, 500).tril().triu(-19).flatten().nonzero()[:, 0]
    assert isinstance(coded_support(band, 500**2), Gaps)
    assert support_bytes(band, 500**2) < 0.3 * elias_fano_bytes(len(band), 500**2)


@pytest.mark.parametrize("kind", ["grid", "pruned", "low rank"])
def test_on_other_devices_a_lookup_writes_nothing_near_the_tables_size(kind, monkeypatch):
    A, share = dense.gaussian(4096, 64).float(), {"grid": 2, "pruned": 4, "low rank": 8}[kind]
    A = {"grid": A, "pruned": A * (A > 1), "low rank": A[:, :12] @ A[:12]}[kind]
    packed = nmd.pack(A, A.numel() // share, effort=0)
    wanted = packed()[[5]]
    monkeypatch.setattr(nmd.native, "library", lambda: None)
    with dense.LargestTensor(views=False) as seen:
        assert_close(packed.rows([5]), wanted)
    assert seen.entries < (A.numel() / 16 if packed.remainder else len(A))
