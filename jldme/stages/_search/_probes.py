"""Drawing probes in proportion to the budget, and ranking them."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme import _loops
from jldme._numerics import divide, matmul
from jldme._record import choose, map_in_batches, record, when
from jldme._rows._frame import Frame, centre
from jldme._weights import cheapest, spaced_sample
from jldme.sdp._bracket import Bracket, trace_bracket
from jldme.stages._plan import DRAWS_PER_UNIT, Plan
from jldme.stages._search._cost import View, narrowed
from jldme.stages._search._dice import Dice

# A probe is worth a full solve if its trace cost is this part of the present one.
_PROMISE = 0.7


def _draw(dice: Dice, budget: Array, plan: Plan) -> tuple[Array, Array, Array]:
    """Indices of probes and of witnesses, and which witnesses are real.

    Each witness stands for `1 / DRAWS_PER_UNIT` of a unit of budget. The probes are among them.
    """
    rate = DRAWS_PER_UNIT * jnp.minimum(divide(plan.units, budget.sum()), 1)
    witnesses, real = spaced_sample(rate * budget, dice.witnesses)
    places = (jnp.arange(plan.probes, dtype=budget.dtype) + dice.probes) * (
        real.sum(dtype=budget.dtype) / plan.probes
    )
    return witnesses[places.astype(jnp.int32)], witnesses, real


def _trace_costs(probes: Array, witnesses: Array, offsets: Array) -> Array:
    """Each probe's mean squared distance to the nearest unit of witnesses.

    `offsets` are the witnesses' squared lengths, with any surcharge.
    """
    # Expanding the square cancels far from the origin. Adding the rounding error makes a remote
    # probe look worse than it is, never better.
    margin = 1 + 8 * jnp.finfo(probes.dtype).eps

    def cost(probe: Array) -> Array:
        nearest = lax.top_k(2 * matmul(witnesses, probe) - margin * offsets, DRAWS_PER_UNIT)[0]
        return margin * jnp.square(probe).sum() - nearest.mean()

    return map_in_batches(cost, probes, len(witnesses))


def by_trace(
    dice: Dice, X: Array, budget: Array, frame: Frame, view: View, plan: Plan, wanted: Array
) -> tuple[Array, Array]:
    """The best of some random rows in V, by the trace of the nearest unit of weight.

    Returns the mean of that weight, and whether it is `wanted` and promises a clear gain.
    """
    drawn, witnesses, real = _draw(dice, frame.budget, plan)
    # The present probe is the origin. It competes in front of the drawn ones.
    probes = jnp.pad(view.project(frame.rows(drawn)), ((1, 0), (0, 0)))
    # What lies outside V still costs at least its share rank / d.
    squares = view.squares + (frame.squares - view.squares) * (view.rank.astype(X.dtype) / plan.dim)
    offsets = jnp.where(real, squares[witnesses], jnp.inf)
    costs = _trace_costs(probes, frame.rows(witnesses), offsets)
    promising = wanted & (~view.solved | (costs.min() < _PROMISE * costs[0]))

    def neighbours_mean(best: Array) -> Array:
        """One row is sigma * sqrt(rank) from its group's mean. This is nearer."""
        distances = squares - 2 * frame.times(best) + matmul(best, best)
        return frame.mean(cheapest(jnp.maximum(distances, 0), frame.budget, rough=True))

    return when(promising, neighbours_mean, probes[costs.argmin()], frame.origin), promising


@record
class _Contest:
    """The cheapest `probe` of those `tried`, and its `log_cost`."""

    probe: Array
    log_cost: Array
    tried: Array


def by_solving(
    dice: Dice, X: Array, budget: Array, frame: Frame, view: View, plan: Plan, wanted: Array
) -> tuple[Array, Array]:
    """The paper's choice: the best of some random rows in V, by ApproxCost.

    They are tried in the order of their lower bounds, and only for as long as they may win.
    """
    guess_key, key = jax.random.split(jax.random.fold_in(dice.key, 1))
    drawn = _draw(dice, budget, plan)[0]
    here = frame.origin + frame.unit * frame.offset
    probes = jnp.where(view.whole, X[drawn], here[None] + view.project(X[drawn] - here[None]))
    guess = plan.kernel.first_guess(guess_key, X.dtype)

    # The projection on V is in the Fantope, so it bounds every cost from below, as the trace does.
    basis = jnp.where(view.whole, 0, view.basis)

    def bracket(probe: Array) -> tuple[Frame, Bracket]:
        frame = centre(X, budget, probe)
        start, squares = (
            trace_bracket(frame, view.rank, guess),
            jnp.square(frame.times(basis)).sum(-1),
        )
        lower = jnp.maximum(start.lower, matmul(cheapest(squares, frame.budget), squares))
        return frame, dataclasses.replace(start, lower=lower)

    def log_bound(probe: Array) -> Array:
        frame, start = bracket(probe)
        return frame.log_square(start.lower)

    bounds = lax.map(log_bound, probes)
    order = jnp.argsort(bounds)

    def may_win(state: _Contest) -> Array:
        return wanted & (state.tried < plan.probes) & (bounds[order[state.tried]] < state.log_cost)

    def try_next(state: _Contest) -> _Contest:
        probe = probes[order[state.tried]]
        frame, start = bracket(probe)
        ceiling = jnp.exp(state.log_cost - 2 * jnp.log(frame.unit))
        found = narrowed(
            jax.random.fold_in(key, state.tried), frame, start, view.rank, plan, ceiling
        )
        log_cost = frame.log_square(found.upper)
        probe, log_cost = choose(
            log_cost < state.log_cost, (probe, log_cost), (state.probe, state.log_cost)
        )
        return _Contest(probe=probe, log_cost=log_cost, tried=state.tried + 1)

    start = _Contest(
        probe=probes[0], log_cost=jnp.full_like(frame.unit, jnp.inf), tried=jnp.int32(0)
    )
    return _loops.while_loop(may_win, try_next, start).probe, wanted
