"""DescendCost: move the probe while its cost halves, then remove weight."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jldme._record import choose, record
from jldme._rows._frame import Frame, move
from jldme.stages._plan import Plan
from jldme.stages._search._cost import solve
from jldme.stages._search._probes import next_probe
from jldme.stages._search._warm_start import random_row
from jldme.stages._search._weight_removal import remove_weight

# The paper's descent takes O(log d) steps; one or two are usual.
_MOST_STEPS = 16
# Keys come ready split, because every call of the generator adds to the compile time.
KEY_SHAPE = (_MOST_STEPS + 1, 2)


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


def descend_cost(
    keys: Array, X: Array, budget: Array, rank: Array, plan: Plan, frame: Frame, guess: Array
) -> tuple[Iterate, Array, Frame]:
    """The last iterate, the weights to remove, and a frame for the next descent to start from.

    `guess` starts each eigenvector search. Step 0 is the warm start; it runs inside the loop so
    that the two are compiled only once.
    """
    # The trace only estimates the cost, so the fast route settles for a smaller gain.
    progress = math.log(0.5 if plan.paper else 0.9)

    def step(state: tuple) -> tuple:
        current, frame, probe, _, t = state
        solve_key, probe_key = keys[t]
        frame = move(frame, X, budget, probe)
        view = solve(solve_key, frame, rank, guess, plan, wanted=t > 0)
        new = Iterate(
            probe=probe, log_cost=view.log_cost, weights=view.weights, squares=view.squares
        )
        better = (t <= 1) | (new.log_cost < current.log_cost + progress)
        following, promising = next_probe(probe_key, X, budget, frame, view, plan)
        return (
            choose(better, new, current),
            frame,
            following,
            (better & promising) | (t == 0),
            t + 1,
        )

    row = random_row(keys[_MOST_STEPS, 0], X, budget)
    nothing = Iterate(probe=row, log_cost=frame.unit, weights=budget, squares=budget)
    state = nothing, frame, row, jnp.array(True), jnp.int32(0)
    last, frame, *_ = lax.while_loop(lambda s: s[3] & (s[4] < _MOST_STEPS), step, state)
    return last, remove_weight(last.weights, last.squares, plan.paper), frame
