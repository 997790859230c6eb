"""DescendCost: move the probe while its cost halves, then remove weight."""

import math

import jax.numpy as jnp
from jax import Array

from jldme import _loops
from jldme._record import choose, record
from jldme._rows._frame import Frame, move
from jldme.stages._plan import Plan
from jldme.stages._search._cost import solve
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
class _Descent:
    """A descent under way.

    Attributes:
        best: The cheapest iterate so far.
        frame: The rows about the last probe that was solved.
        probe: The one to solve next.
        going: Whether that is worth doing.
        step: The number of steps taken.
    """

    best: Iterate
    frame: Frame
    probe: Array
    going: Array
    step: Array


def descend_cost(
    dice: Dice, X: Array, budget: Array, rank: Array, plan: Plan, frame: Frame, guess: Array
) -> tuple[Iterate, Array, Frame]:
    """The last iterate, the weights to remove, and a frame for the next descent to start from.

    `guess` starts each eigenvector search. Step 0 is the warm start; it runs inside the loop so
    that the two are compiled only once.
    """

    def advance(state: _Descent) -> _Descent:
        own = dice.at(state.step)
        frame = move(state.frame, X, budget, state.probe)
        view = solve(own, frame, rank, guess, plan, wanted=state.step > 0)
        new = Iterate(
            probe=state.probe, log_cost=view.log_cost, weights=view.weights, squares=view.squares
        )
        cheaper = new.log_cost < state.best.log_cost + math.log(plan.route.progress)
        better = (state.step <= 1) | cheaper
        probe, promising = plan.route.next_probe(own, X, budget, frame, view, plan)
        return _Descent(
            best=choose(better, new, state.best),
            frame=frame,
            probe=probe,
            going=((better & promising) | (state.step == 0)) & (state.step + 1 < MOST_STEPS),
            step=state.step + 1,
        )

    row = random_row(dice.row[0], X, budget)
    nothing = Iterate(probe=row, log_cost=frame.unit, weights=budget, squares=budget)
    start = _Descent(best=nothing, frame=frame, probe=row, going=jnp.array(True), step=jnp.int32(0))
    end = _loops.while_loop(lambda state: state.going, advance, start)
    return end.best, plan.route.remove_weight(end.best.weights, end.best.squares), end.frame
