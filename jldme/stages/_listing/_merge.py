"""Merging entries that are duplicates, or parts of one group.

Whatever the tests below decide, an entry moves by at most its sampling error plus
`_FARTHEST * spread / sqrt(alpha)`, so the guarantee survives.
"""

import jax.numpy as jnp
from jax import Array, lax

from jldme._numerics import as_unit, matmul
from jldme._record import put, record, zeros_like_result
from jldme.stages._entries import Entries, default_reach, noise, without

_FARTHEST = 1.25


@record
class _Ball:
    """Some entries about a root, in units of the root's radius. Lengths are squared.

    Attributes:
        weight: Their total weight.
        share: Each entry's part of it.
        shift: Their pooled mean, relative to the root.
        strays: Each entry's distance from that mean.
        between: The average of `strays`.
    """

    weight: Array
    share: Array
    shift: Array
    strays: Array
    between: Array


def _pool(members: Array, weight: Array, offsets: Array) -> _Ball:
    weight = jnp.where(members, weight, 0)
    share = weight / weight.sum()
    shift = matmul(share, offsets)
    strays = jnp.square(offsets - shift[None]).sum(-1)
    between = matmul(share, strays)
    return _Ball(weight=weight.sum(), share=share, shift=shift, strays=strays, between=between)


def _is_one_group(
    ball: _Ball, sizes: Array, weight: Array, root: Array, alpha: Array, refined: Array
) -> tuple[Array, Array]:
    """Whether the members pass any of three tests, and which entries to shed first."""
    trace, top, _, chance = sizes
    share, members, dim = ball.share, ball.share > 0, len(ball.shift)
    # A sample's top eigenvalue exceeds its population's, and its mean strays, by chance alone.
    width = jnp.square(jnp.maximum(jnp.sqrt(top) - jnp.sqrt(chance), 0))
    excess = ball.strays - 1.5 * chance * (1 - share)
    surprise = -jnp.log(jnp.clip(share, 1e-6, 1))
    signal, within, mean_trace, entropy = matmul(jnp.stack([excess, width, trace, surprise]), share)
    too_wide = top > 9 * jnp.exp(2 * entropy / dim) * top[root]
    alike = trace <= 2 * trace[root]
    edge = jnp.sqrt(ball.between) + jnp.sqrt(within + ball.between / dim) + 1.5 * jnp.sqrt(top)
    # Leftovers, light and wide, gather beside any group that has outliers around it.
    leftover = refined & (weight < alpha) & (top > 3 * top[root])
    alone = ~((weight > 0) & ~members & ~too_wide & ~leftover & (ball.strays < edge**2)).any()

    duplicates = alike & (excess <= 0.15 * jnp.minimum(width, width[root]))
    # Entries that together weigh about alpha can hold the inliers only as a whole.
    halves = (ball.weight <= 1.2 * alpha) & (excess <= top * jnp.where(alone | refined, 2.0, 0.7))
    halves &= alone | (share * ball.weight <= 0.6 * alpha)

    # Cells of a Gaussian lie no farther out than its tail allows, and explain no more of its
    # variance than the rate-distortion bound does. Separate clusters break one rule or the other.
    variance = jnp.minimum(2 * width, within) + ball.between / dim
    in_tail = excess <= jnp.minimum(
        1.25 * (2 - share) * surprise * variance, _FARTHEST**2 * top / alpha
    )
    rate = dim / 2 * jnp.log1p(jnp.maximum(signal, 0) / jnp.maximum(mean_trace, 1e-6))
    # In low dimension cells are much narrower than the whole, and more evidence is needed.
    tiled = ball.between / dim > 2 * within
    peaked = ball.strays[root] <= ball.between / 4 + top[root]
    bell = jnp.where(
        tiled, peaked & (rate <= 0.9 * entropy), (alike | peaked) & (rate <= 1.5 * entropy)
    )
    # A skewed or heavy-tailed group needs a peak, and cells well within the error allowed.
    lump = peaked & (rate <= 2.5 * entropy) & (excess <= 0.5 * width / alpha)
    # A cell that is drawn out along a direction of its own is no cell of the root's group.
    same_shape = top * trace[root] <= 2.25 * top[root] * trace
    fragments = refined & alone & same_shape & ((in_tail & bell) | lump)

    passed = jnp.stack([duplicates, halves, fragments]) & ~too_wide[None]
    return (passed | ~members[None]).all(-1).any(), too_wide | (leftover & ~tiled)


def _absorb(entries: Entries, root: Array, alpha: Array, refined: Array) -> Entries:
    """Pool the root with the largest ball of wider entries that is one group."""
    places = jnp.arange(len(entries.weight))
    # In units of the root's radius, and clipped, nothing overflows when it is squared.
    unit = as_unit(entries.radius[root])
    offsets = jnp.clip((entries.means - entries.means[root][None]) * (1 / unit), -1e6, 1e6)
    lengths = jnp.stack([entries.radius, entries.spread, entries.bound, noise(entries)])
    lengths = jnp.minimum(lengths * (1 / unit), 1e6)
    sizes, distances = jnp.square(lengths), jnp.linalg.norm(offsets, axis=-1)

    def shrink(state: tuple[Array, Array, _Ball]) -> tuple[Array, Array, _Ball]:
        members = state[0]
        ball = _pool(members, entries.weight, offsets)
        fits, too_wide = _is_one_group(ball, sizes, entries.weight, root, alpha, refined)
        others = members & (places != root)
        done = fits | ~others.any()
        worst = jnp.where(others, jnp.where(too_wide, 1e9 * lengths[1], distances), -1).argmax()
        return members & (done | (places != worst)), done, ball

    leeway = _FARTHEST * (jnp.where(refined, lax.rsqrt(alpha), 1) * lengths[1] + lengths[3])
    near = entries.valid & (lengths[1] >= lengths[1, root]) & (distances <= leeway + leeway[root])
    blank = zeros_like_result(_pool, near, entries.weight, offsets)
    state = near | (places == root), jnp.array(False), blank
    members, _, ball = lax.while_loop(lambda s: ~s[1], shrink, state)

    trace, top, most, _ = matmul(sizes, ball.share)
    # The members' means scatter over about as many directions as there are members.
    scatter = ball.between / jnp.clip(members.sum() - 1, 1, offsets.shape[1])
    variances = jnp.stack([trace + ball.between, jnp.maximum(top, scatter), most + ball.between])
    radius, spread, bound = unit * jnp.sqrt(variances)
    whole = Entries(
        means=entries.means[root] + unit * ball.shift,
        weight=ball.weight,
        count=1 / matmul(ball.share**2, 1 / jnp.maximum(entries.count, 1)),
        radius=radius,
        spread=spread,
        bound=bound,
        reach=default_reach(radius, spread),
    )
    return put(without(entries, members), root, whole)


def merge(entries: Entries, alpha: Array, refined: Array) -> Entries:
    """Let each entry, tightest first, absorb those that are parts of the same group.

    Only `refined` entries have spreads that are clean enough to recognise a heavy group by.
    """
    order = jnp.argsort(entries.spread)

    def visit(i: Array, entries: Entries) -> Entries:
        root = order[i]
        return lax.cond(
            entries.valid[root], lambda: _absorb(entries, root, alpha, refined), lambda: entries
        )

    return lax.fori_loop(0, len(order), visit, entries)
