"""What an engineer would do in our place, in plain torch. Every byte is counted."""

import math
from bisect import bisect_right
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

GROUP = 128


def index_bytes(count: int, size: int) -> int:
    """The shorter of a bitmap and the best Elias-Fano code."""
    bits = min(size, *((low + 1) * count + (size >> low) for low in range(40)))
    return math.ceil(bits / 8) if 0 < count < size else 0


def by_svd(A: Tensor, nbytes: int) -> Tensor:
    """Truncated SVD, at 2 bytes a number."""
    U, values, Vh = torch.linalg.svd(A, full_matrices=False)
    rank = nbytes // (2 * sum(A.shape))
    fitted: Tensor = U[:, :rank] * values[:rank] @ Vh[:rank]
    return fitted


def on_a_range(groups: Tensor, bits: int, values: Tensor | None = None) -> Tensor:
    """``values``, or else each row of ``groups``, on that row's range: a 16-bit step and origin."""
    origin = groups.amin(1, keepdim=True).half().float()
    step = ((groups.amax(1, keepdim=True) - origin) / (2**bits - 1)).half().float().clamp(min=1e-30)
    values = groups if values is None else values
    return torch.addcmul(origin, ((values - origin) / step).round().clamp(0, 2**bits - 1), step)


def by_rounding(A: Tensor, bits: int, group: int = GROUP) -> Tensor:
    """To nearest, in groups of so many inputs: ``bits`` + 32 / ``group`` bits a weight."""
    return torch.cat([on_a_range(inputs, bits) for inputs in A.split(group, 1)], 1)


def by_gptq(A: Tensor, gram: Tensor, bits: int, reorder: bool = False) -> Tensor:
    """GPTQ in the same bytes, with 1% damping.

    With ``reorder`` the inputs that vary most go first, and each group's range is narrowed to what
    rounds best. The order itself is not charged for.
    """
    order = gram.diagonal().argsort(descending=True) if reorder else torch.arange(len(gram))
    C, weights = gram[order][:, order], A[:, order].T.contiguous()
    C.diagonal().add_(0.01 * C.diagonal().mean())
    U = torch.linalg.cholesky(torch.cholesky_inverse(torch.linalg.cholesky(C)), upper=True)
    for top in range(0, len(weights), GROUP):
        own = slice(top, top + GROUP)
        block, V = weights[own], U[own, own]
        ranges, errors = torch.stack(block.aminmax(dim=0), 1), torch.empty_like(block)
        if reorder:
            tried = torch.stack([ranges * share for share in (1, 0.9, 0.8, 0.7, 0.6, 0.5)])
            misses = [(on_a_range(r, bits, block.T) - block.T) / V.diagonal() for r in tried]
            best = torch.stack(misses).square().sum(2).argmin(0)
            ranges = tried[best, torch.arange(len(best))]
        for j, column in enumerate(block):
            rounded = on_a_range(ranges, bits, column[:, None])[:, 0]
            errors[j] = (column - rounded) / V[j, j]
            block[j] = rounded
            block[j + 1 :].addr_(V[j, j + 1 :], errors[j], alpha=-1)
        weights[own.stop :] -= U[own, own.stop :].T @ errors
    return weights.T[:, order.argsort()]


def by_top_k(
    A: Tensor, nbytes: int, value_bytes: Callable[[int], float], stored: Callable[[Tensor], Tensor]
) -> Tensor:
    """The largest entries, with coded indices; ``stored`` rounds their values."""

    def cost(count: int) -> float:
        return value_bytes(count) + index_bytes(count, A.numel())

    count = bisect_right(range(1, int(A.count_nonzero()) + 1), float(nbytes), key=cost)
    kept, fitted = A.abs().flatten().topk(count).indices.sort().values, A.new_zeros(A.numel())
    return (fitted.index_copy_(0, kept, stored(A.flatten()[kept])) if count else fitted).view_as(A)


def by_8_bit_top_k(A: Tensor, nbytes: int) -> Tensor:
    """For attention: values on a square-root scale."""

    def stored(values: Tensor) -> Tensor:
        return (values / values.max()).sqrt().mul(255).round().div(255).square() * values.max()

    return by_top_k(A, nbytes, lambda count: count + 4, stored)


def by_best_top_k(A: Tensor, nbytes: int, fitted_levels: bool) -> Tensor:
    """The best of 2 to 8 bits: on ranges by group, or with levels from k-means if asked."""

    def by_ranges(bits: int, signed: bool) -> Tensor:
        def stored(values: Tensor) -> Tensor:
            own = values.abs() if signed else values
            groups = pad(own[None], (0, -len(own) % GROUP), mode="replicate").view(-1, GROUP)
            rounded = on_a_range(groups, bits - signed).flatten()[: len(own)]
            return rounded * values.sign() if signed else rounded

        return by_top_k(A, nbytes, lambda k: k * bits / 8 + 4 * math.ceil(k / GROUP), stored)

    def by_levels(bits: int) -> Tensor:
        return by_top_k(
            A, nbytes, lambda k: k * bits / 8 + 2 * 2**bits, lambda v: _k_means(v, bits)
        )

    tried = [by_ranges(bits, signed) for bits in range(2, 9) for signed in (False, True)]
    tried += [by_levels(bits) for bits in range(2, 9) if fitted_levels]
    return min(tried, key=lambda own: float((own - A).norm()))


def _k_means(values: Tensor, bits: int) -> Tensor:
    """Lloyd's method, from levels as dense as the cube root of the values' density."""
    rising = values.sort().values.double()
    sums, knots = (
        pad(rising.cumsum(0), (1, 0)),
        rising[torch.linspace(0, len(rising) - 1, 4097).long()],
    )
    shares = pad((knots.diff() ** (2 / 3)).cumsum(0), (1, 0))
    levels = knots[torch.searchsorted(shares, shares[-1] * (torch.arange(2**bits) + 0.5) / 2**bits)]
    for _ in range(100):
        cuts = pad(torch.searchsorted(rising, (levels[1:] + levels[:-1]) / 2), (1, 0))
        cuts = pad(cuts, (0, 1), value=len(rising))
        levels = (sums[cuts].diff() / cuts.diff()).where(cuts.diff() > 0, levels)
    levels = levels.half().float()
    return levels[torch.bucketize(values, (levels[1:] + levels[:-1]) / 2)]
