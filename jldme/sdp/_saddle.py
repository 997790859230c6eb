"""The practical solver: a game between weights w and a matrix W in the Fantope, for `<G(w), W>`.

In iteration t the matrix player answers the weights with the entropic Fantope projection of `beta G(w)`.
That is the gradient of a smoothed Ky Fan norm, and the inverse temperature beta grows as t. The weight
player takes a projected gradient step, and the steps are averaged as in Nesterov's accelerated method.

A *rule* makes the game into a solver. It takes that step, keeps the bounds, and decides when to stop.
`_cost_rules.py` has two rules for ApproxCost, and `_packing_rule.py` one for the packing problem.
"""

import dataclasses
from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jldme._internal import loops
from jldme._internal.records import record
from jldme._numerics import as_scale
from jldme.sdp._constraint import FactoredConstraint, Response
from jldme.sdp._step import COOLING, blend

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Iteration:
    """What a rule sees of one iteration.

    Attributes:
        t: Its number, from 1.
        move: The weight player's last move.
        trial: The weights that were played, between that move and the running average.
        beta: The inverse temperature.
        response: The matrix player's answer to `beta * trial`.
    """

    t: Array
    move: Array
    trial: Array
    beta: Array
    response: Response

    @property
    def estimate(self) -> Array:
        """The trial's Ky Fan norm, from below."""
        return self.response.norm / self.beta

    def bound(self, key: Array, wanted: Array) -> Array:
        """The same from above. It may be infinite if it is not wanted."""
        return self.response.certify(key, wanted) / self.beta


@record
class Reply(Generic[T]):
    """What a rule makes of an iteration.

    Attributes:
        known: What it has learnt so far.
        move: The weight player's next move.
        norm: An estimate of the Ky Fan norm, which sets the next temperature.
        going: Whether there is to be another iteration.
    """

    known: T
    move: Array
    norm: Array
    going: Array


@record
class _Game:
    """The `reply` after `t` iterations, the moves' `average`, and the next projection's `guess`."""

    reply: Reply
    t: Array
    average: Array
    guess: Array


def saddle_point(
    side: FactoredConstraint,
    rule: Callable[[T, Iteration], Reply[T]],
    start: Reply[T],
    *,
    guess: Array,
    key: Array | None = None,
    subsample: Callable[[Array, Array], tuple[Array, Array]] | None = None,
) -> T:
    """Play from the start's move until the rule stops, and return what it knows by then.

    `subsample(t, weights)` gives the places and weights of a few indices that stand in for all in the
    gain. Every index is still scored. Only a kernel with Lanczos steps needs a key.
    """

    def iterate(state: _Game) -> _Game:
        t, last = state.t + 1, state.reply
        trial = blend(state.average, last.move, t)
        beta = COOLING * (t * side.k).astype(trial.dtype) / as_scale(last.norm)
        places, weights = subsample(t, beta * trial) if subsample else (None, beta * trial)
        own = None if key is None else jax.random.fold_in(key, t)
        response = side.respond(own, weights, state.guess, places)
        now = Iteration(t=t, move=last.move, trial=trial, beta=beta, response=response)
        reply = rule(last.known, now)
        average = blend(state.average, reply.move, t)
        return _Game(reply=reply, t=t, average=average, guess=response.guess)

    first = _Game(reply=start, t=jnp.int32(0), average=start.move, guess=guess)
    return loops.while_loop(lambda state: state.reply.going, iterate, first).reply.known
