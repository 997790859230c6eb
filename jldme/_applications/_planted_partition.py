"""Planted sets in semirandom directed graphs (the paper's "Inference in semirandom graph models").

A planted vertex's row of the adjacency matrix has mean a/n on the set and b/n off it, so the set
can be read off the honest mean.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._applications._communities import communities, embedding, scores
from jldme._candidates import Candidates
from jldme._config import DEFAULT, Config
from jldme._decoding import decode
from jldme._driver.placement import as_working
from jldme._driver.programs import compiled, compiled_briefly
from jldme._driver.transforms import in_one_program, launch
from jldme._inputs import checks
from jldme._inputs.graphs import as_adjacency
from jldme._internal import loops
from jldme._internal.records import public_record
from jldme._numerics import divide, matmul
from jldme._rows.dense import Dense
from jldme._rows.interface import DeviceRows
from jldme._search.duration import warn_if_slow
from jldme._search.plan import Plan, make_plan
from jldme._status import Status, first_failure

# A set is re-estimated from the mean of its own vertices' rows so many times.
_REESTIMATES = 3
# The heuristic sets draw from a stream of their own, so the others do not depend on them.
_HEURISTIC_STREAM = 2**31 - 1


@public_record
class PlantedSets:
    """A list of vertex sets, padded to a fixed capacity.

    Attributes:
        sets: `(capacity, n)` masks, all different and none empty. Unused rows repeat row 0. All
            False when there is no answer.
        size: The number of real sets.
        valid: `(capacity,)`, their mask.
        status: 0, or a `Status` code.
        scores: `(capacity,)`, to rank the sets; minus infinity for an unused row. A vertex scores the
            share of its edges that point into the set, less the share of all edges that do. A set's
            score is the sum over its vertices, divided by their number or by `alpha n`, whichever is
            more. It lies in [-1, 1], and is about 0 for a random set. If `a < b` is given, its sign is
            changed. Hostile vertices can give a set of their own a high score.
        is_heuristic: `(capacity,)`, which sets come from degree-corrected rows, and have no guarantee.
            They come last. This and `scores` are `None` in a result that was stored without them.
    """

    sets: Array
    size: Array
    valid: Array
    status: Array
    scores: Array | None = None
    is_heuristic: Array | None = None


def _as_rates(a: Any, b: Any, n: int) -> tuple[Any, Any] | None:
    if a is None and b is None:
        return None
    if a is None or b is None:
        raise ValueError("Pass both a and b, or neither to have them estimated.")
    rates = checks.as_scalar(a, "a"), checks.as_scalar(b, "b")
    if not any(map(checks.is_traced, rates)) and not _in_range(*rates, n):
        raise ValueError(
            f"a and b are n times the edge probabilities: they must differ"
            f" and lie in [0, {n}], not {a} and {b}."
        )
    return rates


def _in_range(a: Any, b: Any, n: int) -> Any:
    return (a != b) & (a >= 0) & (b >= 0) & (a <= n) & (b <= n)


def planted_partition(
    key: Array,
    adjacency: Any,
    alpha: float | Array,
    *,
    a: float | Array | None = None,
    b: float | Array | None = None,
    min_alpha: float | None = None,
    config: Config = DEFAULT,
) -> PlantedSets:
    """List O(1 / alpha) vertex sets, one of them close to the planted set.

    Each planted vertex points to a planted one with probability a/n, and to any other with
    probability b/n. An adversary chose the edges out of all other vertices.

    In a real network the planted vertices' degrees differ widely, and that model fails. So without a and
    b, the list also has heuristic sets from degree-corrected rows. They take no other set's place.

    Args:
        key: A PRNG key.
        adjacency: `(n, n)`, dense or sparse, with a nonzero `adjacency[u, v]` for an edge from u to v.
            Or a networkx graph, whose vertices keep their order. In every form, weights and repeated
            edges count for nothing. A DataFrame's columns are matched to its index by label.
        alpha: A lower bound on the planted fraction of the vertices.
        a: Either larger or smaller than b. Without the two, both are estimated for every entry.
        b: See a.
        min_alpha: As for `output_list`.
        config: As for `output_list`.

    Returns:
        `PlantedSets`, with `sets` of shape `(capacity, n)`. The capacity is `2 ceil(2 / alpha)` if a and
        b are given, and otherwise twice that.

    Example:
        >>> graph = jldme.datasets.semirandom_graph(0, n=400, alpha=0.25, a=160, b=24)
        >>> found = jldme.planted_partition(jax.random.key(0), graph.adjacency, alpha=0.25)
        >>> int((found.sets != graph.planted[None]).sum(1).min()) <= 1
        True
    """
    key = checks.as_key(key)
    alpha, floor = checks.as_alpha(alpha, min_alpha)
    adjacency = as_adjacency(adjacency, floor)
    n = len(adjacency)
    checks.check_config(config)
    plan, rates = make_plan(config, alpha, floor, n), _as_rates(a, b, n)
    warn_if_slow(plan, adjacency)
    alpha = as_working(alpha, adjacency)
    heuristic = None
    if rates is None:
        narrow = dataclasses.replace(
            plan, config=Config(vectorize=config.vectorize), dim=min(plan.units, n)
        )
        arguments = _other_key(key), adjacency, alpha
        heuristic = launch(_communities, *arguments, lockstep=narrow.lockstep, plan=narrow)
    rows = _of_length_one(adjacency) if rates is None else adjacency
    found = launch(decode, key, rows, alpha, lockstep=plan.lockstep, plan=plan)
    result = in_one_program(found, adjacency, alpha, rates, heuristic, function=_planted_sets)
    status = result.status
    if not checks.is_traced(status) and jax.device_get(status) == Status.TOO_FEW_ROWS:
        raise ValueError(
            "adjacency has too few finite rows for alpha, or alpha * n < 1. Clean it, or change alpha."
        )
    checks.raise_for_bad_input(status)
    return result


@compiled_briefly
def _other_key(key: Array) -> Array:
    return jax.random.fold_in(key, _HEURISTIC_STREAM)


def _communities(key: Array, adjacency: DeviceRows, alpha: Array, *, plan: Plan) -> Array:
    key, rows = _embedding(key, adjacency, width=plan.dim)
    return compiled(communities)(adjacency, rows, decode(key, rows, alpha, plan=plan))


@compiled
def _embedding(key: Array, adjacency: DeviceRows, *, width: int) -> tuple[Array, Dense]:
    key, own = jax.random.split(key)
    return key, embedding(own, adjacency, width=width)


def _upper_level(mean: Array, alpha: Array) -> Array:
    """The higher side of the split of the coordinates into two levels of least squared error."""
    n = len(mean)
    values = jnp.sort(mean)
    below = jnp.arange(1, n + 1, dtype=mean.dtype)
    sums = jnp.cumsum(values - values.mean())
    explained = divide(jnp.square(sums), below * (n - below))
    # A level with far fewer than alpha n vertices is a few hubs, not the planted set.
    cut = jnp.where(jnp.minimum(below, n - below) >= alpha * n / 2, explained, 0).argmax()
    return mean > values[cut]


def _shares(sets: Array, dtype: Any) -> Array:
    members = sets.astype(dtype)
    return divide(members, members.sum(-1, keepdims=True))


def _read_sets(
    means: Array, adjacency: Any, alpha: Array, rates: tuple[Array, Array] | None
) -> Array:
    if rates is not None:
        a, b = rates
        return jnp.sign(a - b) * (means - (a + b) / (2 * len(adjacency))) > 0
    # Of the two levels, the planted one is that whose own rows reproduce the split.
    high = jax.vmap(_upper_level, (0, None))(means, alpha)
    sides = _shares(jnp.stack([high, ~high]), means.dtype)
    contrast = sides[0] - sides[1]
    along = matmul(adjacency, contrast.T).T
    misfit = jnp.abs((sides * along[None]).sum(-1) - (means * contrast).sum(-1)[None])
    return high == (misfit[0] <= misfit[1])[:, None]


def _sets_from(
    means: Array, valid: Array, adjacency: DeviceRows, alpha: Array, rates: Any
) -> Array:
    """Each entry's set, as re-estimated from its own rows and as read. An unused entry's are empty."""
    adjacency = adjacency.only(adjacency.usable)

    def reestimate(_: int, sets: Array) -> Array:
        return _read_sets(matmul(_shares(sets, means.dtype), adjacency), adjacency, alpha, rates)

    first = _read_sets(means, adjacency, alpha, rates)
    # Re-estimation makes a model graph exact but can ruin a real one, so both versions are listed.
    sets = jnp.concatenate([loops.fori_loop(0, _REESTIMATES, reestimate, first), first])
    return sets & jnp.tile(valid, 2)[:, None]


@compiled
def _of_length_one(adjacency: DeviceRows) -> DeviceRows:
    """Degrees in real graphs vary so widely that the quiet vertices would be the tightest group.

    Planted rows are alike in length, so in the model this only changes the two levels' scale.
    """
    return adjacency.normalised()


def _planted_sets(
    found: Candidates, adjacency: DeviceRows, alpha: Array, rates: Any, heuristic: Array | None
) -> PlantedSets:
    """The sets that the list gives, and then any `heuristic` ones, without repeats."""
    rows = adjacency.normalised() if rates is None else adjacency
    sets = _sets_from(found.means, found.valid, rows, alpha, rates)
    first = len(sets)
    if heuristic is not None:
        sets = jnp.concatenate([sets, heuristic & (found.size > 0)])
    same = lax.map(lambda one: (sets == one[None]).all(-1), sets)
    new = sets.any(-1) & ~jnp.tril(same, -1).any(-1)
    bad_rates = False if rates is None else ~_in_range(rates[0], rates[1], len(adjacency))
    status = first_failure(
        (found.status != Status.SUCCESS, found.status), (bad_rates, Status.BAD_INPUT)
    )
    new &= jnp.logical_not(bad_rates)
    size = new.sum(dtype=jnp.int32)
    valid, order = jnp.arange(len(new), dtype=jnp.int32) < size, jnp.argsort(~new)
    sets = sets[jnp.where(valid, order, order[0])] & (size > 0)
    sign = 1 if rates is None else jnp.sign(rates[0] - rates[1]).astype(alpha.dtype)
    return PlantedSets(
        sets=sets,
        size=size,
        valid=valid,
        status=status,
        scores=jnp.where(valid, sign * scores(adjacency, sets, alpha), -jnp.inf),
        is_heuristic=valid & (order >= first),
    )
