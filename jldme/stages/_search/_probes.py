"""Drawing probes in proportion to the budget, and ranking them."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._numerics import divide, matmul
from jldme._rows._frame import Frame, centre
from jldme._weights import cheapest, spaced_sample
from jldme.stages._plan import DRAWS_PER_UNIT, Plan
from jldme.stages._search._cost import View, solve
from jldme.stages._search._dice import Dice

_BATCH = 256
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

    def costs(batch: Array) -> Array:
        nearness = 2 * matmul(batch, witnesses.T) - margin * offsets[None]
        nearest = lax.top_k(nearness, DRAWS_PER_UNIT)[0]
        return margin * jnp.square(batch).sum(-1) - nearest.mean(-1)

    if len(probes) <= _BATCH:
        return costs(probes)
    return lax.map(lambda probe: costs(probe[None])[0], probes, batch_size=_BATCH)


def by_trace(
    dice: Dice, X: Array, budget: Array, frame: Frame, view: View, plan: Plan
) -> tuple[Array, Array]:
    """The best of some random rows in V, by the trace of the nearest unit of weight.

    Returns the mean of that weight, and whether it beats the present probe clearly.
    """
    drawn, witnesses, real = _draw(dice, frame.budget, plan)
    # The present probe is the origin. It competes in front of the drawn ones.
    probes = jnp.pad(view.project(frame.rows(drawn)), ((1, 0), (0, 0)))
    # What lies outside V still costs at least its share rank / d.
    squares = view.squares + (frame.squares - view.squares) * (view.rank / plan.dim)
    offsets = jnp.where(real, squares[witnesses], jnp.inf)
    costs = _trace_costs(probes, frame.rows(witnesses), offsets)
    best = probes[costs.argmin()]
    # One row is sigma * sqrt(rank) from its group's mean; the mean of its neighbours is nearer.
    distances = squares - 2 * frame.times(best) + matmul(best, best)
    weights = cheapest(jnp.maximum(distances, 0), frame.budget, rough=True)
    return frame.mean(weights), costs.min() < _PROMISE * costs[0]


def by_solving(
    dice: Dice, X: Array, budget: Array, frame: Frame, view: View, plan: Plan
) -> tuple[Array, Array]:
    """The paper's choice: the best of some random rows in V, by ApproxCost."""
    guess_key, key = jax.random.split(dice.probe_key)
    drawn = _draw(dice, budget, plan)[0]
    here = frame.origin + frame.unit * frame.offset
    probes = jnp.where(view.whole, X[drawn], here[None] + view.project(X[drawn] - here[None]))
    guess = plan.kernel.first_guess(guess_key, X.dtype)

    def cost(pair: tuple[Array, Array]) -> Array:
        key, probe = pair
        return solve(
            dataclasses.replace(dice, solve_key=key),
            centre(X, budget, probe),
            view.rank,
            guess,
            plan,
        ).log_cost

    costs = lax.map(cost, (jax.random.split(key, plan.probes), probes))
    return probes[costs.argmin()], jnp.array(True)
