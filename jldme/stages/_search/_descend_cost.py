"""DescendCost: move the probe while its cost halves, then remove weight."""

import dataclasses
import math

import jax.numpy as jnp
from jax import Array

from jldme import _loops
from jldme._record import choose, record
from jldme._rows._frame import Frame, move, no_frame
from jldme.stages._plan import Plan
from jldme.stages._search._cost import View, no_view, solve
from jldme.stages._search._dice import Dice
from jldme.stages._search._warm_start import random_row

# The paper's descent takes O(log d) steps; one or two are usual.
MOST_STEPS = 16


@record
class Iterate:
    """A probe whose cost is known.

    Attributes:
        probe: `(d,)`, the paper's nu.
        log_cost: The logarithm of its cost.
        weights: The weights that reach this cost.
        squares: Squared lengths of the rows about the probe in its top subspace, in any unit.
    """

    probe: Array
    log_cost: Array
    weights: Array
    squares: Array


@record
class Trail:
    """Where a descent left off, for the next one to go on from.

    Attributes:
        probe: The last that was solved.
        frame: The rows about it.
        view: What the solver found there.
        tied: Whether it lost to the best iterate, but by too little to tell them apart.
    """

    probe: Array
    frame: Frame
    view: View
    tied: Array


def no_trail(X: Array, plan: Plan) -> Trail:
    frame = no_frame(X)
    return Trail(probe=frame.origin, frame=frame, view=no_view(X, plan), tied=jnp.array(False))


@record
class _Descent:
    """A descent under way.

    Attributes:
        best: The cheapest iterate so far.
        last: The latest.
        probe: The one to solve next.
        going: Whether that is worth doing.
        step: The number of steps taken.
    """

    best: Iterate
    last: Trail
    probe: Array
    going: Array
    step: Array


def descend_cost(
    dice: Dice, X: Array, budget: Array, rank: Array, plan: Plan, trail: Trail, guess: Array
) -> tuple[Iterate, Array, Trail]:
    """The best iterate, the weights to remove, and the trail for the next descent.

    `guess` starts each eigenvector search. Step 0 is the warm start; it runs inside the loop so
    that the two are compiled only once. Among groups that are alike, a descent ends by solving a
    second group in vain. If the budget still has room for that solution, it replaces the warm start.
    """
    margin = math.log(plan.route.progress)
    spare = dataclasses.replace(trail.view, weights=jnp.minimum(trail.view.weights, budget))
    resumes = plan.route.rough & trail.tied & (spare.weights.sum() >= plan.route.progress)

    def advance(state: _Descent) -> _Descent:
        own = dice.at(state.step)
        frame = move(state.last.frame, X, budget, state.probe)
        view = solve(own, frame, rank, guess, plan, wanted=state.step > 0)
        # A view's squares are in the unit of its frame.
        view = choose(resumes & (state.step == 0) & (frame.unit == trail.frame.unit), spare, view)
        new = Iterate(
            probe=state.probe, log_cost=view.log_cost, weights=view.weights, squares=view.squares
        )
        better = (state.best.log_cost == jnp.inf) | (new.log_cost < state.best.log_cost + margin)
        tied = ~better & (new.log_cost < state.best.log_cost - margin)
        wanted = better & (state.step + 1 < MOST_STEPS)
        probe, going = plan.route.next_probe(own, X, budget, frame, view, plan, wanted)
        return _Descent(
            best=choose(better, new, state.best),
            last=Trail(probe=state.probe, frame=frame, view=view, tied=tied),
            probe=probe,
            going=going,
            step=state.step + 1,
        )

    probe = jnp.where(resumes, trail.probe, random_row(dice.row[0], X, budget))
    unknown = jnp.full((), jnp.inf, X.dtype)
    nothing = Iterate(probe=probe, log_cost=unknown, weights=budget, squares=budget)
    start = _Descent(
        best=nothing, last=trail, probe=probe, going=jnp.array(True), step=jnp.int32(0)
    )
    end = _loops.while_loop(lambda state: state.going, advance, start)
    return end.best, plan.route.remove_weight(end.best.weights, end.best.squares), end.last
