"""The cost of a probe, as the descent sees it."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jldme._numerics import matmul
from jldme._record import record, when
from jldme._rows._frame import Frame
from jldme.linalg._operator import second_moment
from jldme.linalg._power import exact_eigenpairs, subspace_iteration
from jldme.sdp._bracket import Bracket, trace_bracket
from jldme.sdp._lambda_search import lambda_search
from jldme.sdp._rough_saddle import rough_saddle_point
from jldme.stages._plan import Plan
from jldme.stages._search._dice import Dice

# A descent compares costs that differ by a factor of two, so it needs no finer tolerance.
_PAPER_TOL = 0.1
_POWER_STEPS = 8


@record
class View:
    """A probe's cost, and the paper's subspace V about it.

    Attributes:
        log_cost: The logarithm of the cost in the data's units, where the cost may overflow.
            Infinite if the probe was not solved.
        weights: The weights that reach this cost.
        rank: The rank of the cost.
        basis: Columns that span V, padded with zeros.
        whole: Whether V is the whole space instead, because the trace stands for the cost.
        squares: The rows' squared lengths in V.
    """

    log_cost: Array
    weights: Array
    rank: Array
    basis: Array
    whole: Array
    squares: Array

    @property
    def solved(self) -> Array:
        return self.log_cost != jnp.inf

    def project(self, rows: Array) -> Array:
        return jnp.where(self.whole, rows, matmul(matmul(rows, self.basis), self.basis.T))


def no_view(X: Array, plan: Plan) -> View:
    """A view that holds no weight."""
    column = jnp.zeros_like(X[:, 0])
    return View(
        log_cost=jnp.full((), jnp.inf, X.dtype),
        weights=column,
        rank=jnp.int32(0),
        basis=jnp.zeros((plan.dim, plan.rank), X.dtype),
        whole=jnp.array(True),
        squares=column,
    )


def narrowed(
    key: Array,
    frame: Frame,
    start: Bracket,
    rank: Array,
    plan: Plan,
    ceiling: float | Array = jnp.inf,
) -> Bracket:
    """The paper's ApproxCost, as far as the cost may be below `ceiling`."""
    return lambda_search(
        key, frame, start, rank, _PAPER_TOL, plan.kernel, plan.config.max_iterations, ceiling
    )


def by_lambda_search(
    dice: Dice, frame: Frame, start: Bracket, rank: Array, plan: Plan, wanted: Array
) -> Bracket:
    """The paper's ApproxCost, and the top eigenspace of its weights."""

    def search(start: Bracket) -> Bracket:
        found = narrowed(jax.random.fold_in(dice.key, 0), frame, start, rank, plan)
        moment = second_moment(frame.rows(), found.weights, plan.kernel.dense)
        pairs = (
            subspace_iteration(moment, start.basis, _POWER_STEPS)
            if callable(moment)
            else exact_eigenpairs(moment)
        )
        inside = jnp.arange(len(pairs.values))[None] < rank
        squares = jnp.where(inside, jnp.square(frame.times(pairs.vectors)), 0).sum(-1)
        return dataclasses.replace(found, basis=pairs.vectors, squares=squares)

    return when(wanted, search, start, start)


def by_rough_saddle(
    dice: Dice, frame: Frame, start: Bracket, rank: Array, plan: Plan, wanted: Array
) -> Bracket:
    support = plan.support(len(frame.budget))
    return rough_saddle_point(dice.support, frame, start, rank, plan.kernel, support, wanted)


def solve(
    dice: Dice, frame: Frame, rank: Array, guess: Array, plan: Plan, wanted: Array | bool = True
) -> View:
    """ApproxCost at the frame's probe, or only a view of the whole space if that is not `wanted`."""
    start = trace_bracket(frame, rank, guess, plan.route.rough)
    found = plan.route.narrow(dice, frame, start, rank, plan, jnp.asarray(wanted))
    return View(
        log_cost=jnp.where(wanted, frame.log_square(found.upper), jnp.inf),
        weights=found.weights,
        rank=rank,
        basis=jnp.where(jnp.arange(plan.rank)[None] < rank, found.basis[:, : plan.rank], 0),
        whole=found.iterations == 0,
        squares=found.squares,
    )
