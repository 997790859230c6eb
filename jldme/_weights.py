"""Choosing and drawing rows by weight, in few operations and without a sort."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jldme._alpha import SLACK
from jldme._internal import loops
from jldme._numerics import as_scale, divide, matmul, norm, total

# Less than unit weight leaves the cost undefined; rounding must not hide a whole unit.
UNIT = 1 - 1e-3
# A mass counts as reached within this many epsilons: the rounding of a budget, and of its reciprocal.
_SHORTFALL = 8
# `find_level` bisects on the bits of a float. On up to so many rows an operation costs more to launch
# than to run, so each step tries 32 levels at once, and finds this many bits.
_FEW_ROWS, _BITS_AT_ONCE = 2**13, 5
# A rough level has this many bits after the point, so it errs by at most 0.8%.
_ROUGH_BITS = 7
# Up to this many rows, products with a triangle of ones are the quickest running sums.
_TABLE_ROWS = 2**15
# A minimum takes a CPU a tenth of the time of a selection. So `least` first takes minima over columns of
# this many values.
_COLUMN = 16


def _as_float(bits: Array) -> Array:
    """The non-negative float with these bits. A TPU cannot bitcast 64, so those take arithmetic."""
    if bits.dtype == np.uint32:
        return lax.bitcast_convert_type(bits, np.float32)
    info = np.finfo(np.float64)
    # Numbers that would be flushed to zero become the least one that is not.
    powers = np.r_[info.tiny, np.ldexp(1.0, np.arange(info.minexp, info.maxexp)), np.inf]
    exponent, fraction = jnp.divmod(bits.astype(np.int64), 2**info.nmant)
    mantissa = jnp.where(exponent > 0, 1 + fraction.astype(np.float64) * info.eps, 1)
    return jnp.where(bits > 0, jnp.asarray(powers)[exponent] * mantissa, 0)


def find_level(
    shares: Callable[[Array], Array], weights: Array, mass: ArrayLike, rough: bool
) -> tuple[Array, Array]:
    """Two neighbouring levels, of which only the second has `shares(level) @ weights >= mass`.

    `shares` takes a column of levels, and must not fall as they rise. The levels are non-negative,
    and infinite if the weight falls short. They are found a few bits at a time, at any scale.
    """
    info = jnp.finfo(weights.dtype)
    code = np.dtype(f"uint{info.bits}").type
    infinity = np.array(np.inf, weights.dtype).view(code)
    at_once = _BITS_AT_ONCE if len(weights) <= _FEW_ROWS else 1
    digits = np.arange(1, 2**at_once, dtype=code)
    last = info.nmant - _ROUGH_BITS if rough else 0
    shifts = np.maximum(np.arange(info.bits - 1, last, -at_once) - at_once, last).astype(code)

    def level(bits: Array) -> Array:
        return _as_float(jnp.minimum(bits, infinity))

    def next_digit(found: Array, shift: Array) -> tuple[Array, None]:
        trials = found + (digits << shift)
        short = matmul(shares(level(trials)[:, None]).astype(weights.dtype), weights) < mass
        return jnp.minimum(jnp.where(short, trials, found).max(), infinity), None

    found, _ = loops.scan(next_digit, code(0), jnp.asarray(shifts))
    return level(found), level(found + code(1 << last))


def _below(values: Array, levels: Array) -> Array:
    """Non-negative floats are ordered as their bits are, and bits are never flushed to zero."""
    if values.dtype == np.float64:
        return jnp.abs(values)[None] < levels
    bits, limits = (lax.bitcast_convert_type(x, np.uint32) for x in (jnp.abs(values), levels))
    return bits[None] < limits


def _as_counts(weights: Array) -> tuple[Array, Array]:
    """The weights over the largest, and the largest. Equal ones become 1, so their sums are exact."""
    largest = weights.max()
    counts = jnp.where((weights == largest) & (largest > 0), 1, divide(weights, largest))
    return counts, as_scale(largest)


def _levels(values: Array, weights: Array, mass: ArrayLike, rough: bool) -> tuple[Array, Array]:
    """Neighbouring levels, of which only the second has `mass` of the weight below it.

    If the nearest rows hold exactly that mass, rounding must not call for a sliver of the next one,
    which may lie at 1e30. So the rows are counted.
    """
    counts, largest = _as_counts(weights)
    wanted = mass * (1 - _SHORTFALL * jnp.finfo(weights.dtype).eps) / largest
    return find_level(functools.partial(_below, values), counts, wanted, rough)


@functools.partial(jax.jit, static_argnames="rough")
def quantile(values: Array, weights: Array, mass: ArrayLike, rough: bool = False) -> Array:
    """The least of the non-negative `values` with `mass` of the weight at or below it.

    Infinite if the weight falls short. A `rough` one may be a little too low.
    """
    return _levels(values, weights, mass, rough)[0]


@functools.partial(jax.jit, static_argnames="rough")
def cheapest(scores: Array, budget: Array, mass: ArrayLike = 1.0, rough: bool = False) -> Array:
    """The weights of the given mass, within budget, of least total score.

    Ties share evenly. If `rough`, so do scores that nearly tie.
    """
    low, high = _levels(scores, budget, mass, rough)
    sure = _below(scores, low[None, None])[0]
    # Where the weight falls short both levels are infinite, and every row is in.
    possible = _below(scores, high[None, None])[0] | (high == jnp.inf)
    fewest, most = matmul(jnp.stack([sure, possible]).astype(budget.dtype), budget)
    share = jnp.clip(divide(mass - fewest, most - fewest), 0, 1)
    return budget * jnp.where(sure, 1, jnp.where(possible, share, 0))


def nearest_unit(lengths: Array, budget: Array) -> tuple[Array, Array]:
    """The unit of weight on the nearest rows, and the root of its trace cost."""
    weights = cheapest(jnp.minimum(lengths, jnp.finfo(lengths.dtype).max), budget, rough=True)
    return weights, norm(jnp.sqrt(weights) * jnp.where(weights > 0, lengths, 0))


def dual_bound(totals: Array, gaps: Array, budget: Array) -> Array:
    """Lower bounds on the score of any weights: the dual of `cheapest`, at some levels t.

    `totals` is their mass times each t, and `gaps` is each t less each row's score. A bound is tight
    at the score where the cheapest weights end. Rows may be taken off the totals in several parts.
    """
    return totals - matmul(jnp.maximum(gaps, 0), budget)


def _places(amounts: Array, marks: Array) -> Array:
    """How many of the running sums of `amounts` are at or below each mark."""
    if len(amounts) > _TABLE_ROWS:
        return jnp.searchsorted(jnp.cumsum(amounts), marks, side="right")
    # Finding the row of a square table, and then the column, takes no loop.
    width = math.isqrt(len(amounts)) + 1
    table = jnp.pad(amounts, (0, width**2 - len(amounts))).reshape(width, width)
    triangle = np.tri(width, dtype=amounts.dtype)
    within = matmul(table, triangle.T)
    starts = matmul(np.tri(width, k=-1, dtype=amounts.dtype), within[:, -1])

    def count(passed: Array) -> Array:
        return matmul(passed.astype(amounts.dtype), triangle[-1]).astype(jnp.int32)

    row = count(starts[None] <= marks[:, None]) - 1
    return row * width + count(within[row] <= (marks - starts[row])[:, None])


def spaced_sample(amounts: Array, offsets: Array, spacing: Array | int = 1) -> tuple[Array, Array]:
    """Draw index i `amounts[i] / spacing` times on average, from one uniform offset for each draw.

    Returns the indices, and which draws are real: those come first.
    """
    places = _places(amounts, spacing * (jnp.arange(len(offsets), dtype=amounts.dtype) + offsets))
    index = jnp.minimum(places, len(amounts) - 1)
    return index, (places < len(amounts)) & (amounts[index] > 0)


def least(values: Array, count: int) -> Array:
    """The places of the `count` least values, in order. They lie in the columns of least minima."""
    columns = len(values) // _COLUMN
    if columns < max(2 * count, _COLUMN):
        return lax.top_k(-values, count)[1]
    table = values[: _COLUMN * columns].reshape(_COLUMN, columns)
    starts = columns * jnp.arange(_COLUMN, dtype=jnp.int32)[:, None]
    places = starts + lax.top_k(-table.min(0), count)[1][None]
    places = jnp.append(places, jnp.arange(table.size, len(values), dtype=jnp.int32))
    return places[lax.top_k(-values[places], count)[1]]


def draw_up_to(budget: Array, offsets: Array, units: int) -> tuple[Array, Array]:
    """One index from each of some equal strata of the budget, given a uniform offset for each.

    A budget of less than so many `units` fills only the first strata, and the second result says which.
    The other indices are of some row with a budget. The draws are independent, so a part of the budget
    that should get m of them is missed with chance at most `exp(-m)`.
    """
    # With inexact sums the draws would depend on the order in which a compiler adds.
    counts, largest = _as_counts(budget)
    spacing = jnp.maximum(total(counts), units / largest) / len(offsets)
    index, drawn = spaced_sample(counts, offsets, spacing)
    return jnp.where(drawn, index, budget.argmax().astype(jnp.int32)), drawn


def draw(budget: Array, offsets: Array) -> Array:
    """The same with all strata filled."""
    return draw_up_to(budget, offsets, 0)[0]


def compact(offset: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Weights on `count` indices, unbiased over a uniform `offset`.

    A share of at least 1/count is kept as it is.
    """
    if count >= len(weights):
        return jnp.arange(len(weights), dtype=jnp.int32), weights
    chance = jnp.minimum(weights * divide(count, weights.sum()), 1)
    index, real = spaced_sample(chance, jnp.full(count, offset))
    return index, jnp.where(real, jnp.maximum(weights[index], weights.sum() / count), 0)


def thinned(offsets: Array, budget: Array, least: float) -> Array:
    """Move the budgets that are below `least` to a random few of their rows, which get multiples of it.

    These budgets are cut into strata of that size, and each goes to one row, given its uniform offset.
    So every row keeps its budget on average, and the draws are independent.
    """
    light = (budget > 0) & (budget < least * SLACK)
    counts, largest = _as_counts(jnp.where(light, budget, 0))
    ends = jnp.cumsum(counts) * (largest / least)
    strata = jnp.floor(ends)
    drawn = strata + (offsets[strata.astype(jnp.int32)] < ends - strata).astype(ends.dtype)
    return jnp.where(light, least * jnp.maximum(jnp.diff(drawn, prepend=0), 0), budget)
