"""Rules for the cost of a probe."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jldme._numerics import as_unit, norm
from jldme._rows._frame import Frame, centre
from jldme._weights import as_uniform, cheapest
from jldme.linalg._operator import second_moment
from jldme.linalg._power import exact_eigenpairs, subspace_iteration
from jldme.sdp._bracket import trace_bracket
from jldme.sdp._lambda_search import lambda_search
from jldme.sdp._rough_saddle import rough_saddle_point
from jldme.stages._parts import REMOTE, Problem, Solution

# A descent compares costs that differ by a factor of two, so it needs no finer tolerance.
_TOL = 0.1
_POWER_STEPS = 8


def trace_cost(key: Array, problem: Problem, probe: Array, log_ceiling: Array) -> Solution:
    """The cost at rank d, which is within `d / rank` of the real one and needs no solver."""
    lengths = jnp.minimum(norm(problem.X - probe[None]), jnp.finfo(probe.dtype).max)
    lengths = jnp.where(problem.budget > 0, lengths, jnp.inf)
    weights = cheapest(lengths, problem.budget, rough=True)
    root = norm(jnp.sqrt(weights) * jnp.where(weights > 0, lengths, 0))
    squares = jnp.minimum(jnp.square(lengths / as_unit(root)), REMOTE)
    return Solution(
        probe=probe,
        log_cost=2 * jnp.log(root),
        weights=weights,
        # An array without columns would lose its type under `shard_map`.
        basis=jnp.zeros_like(probe[:, None]),
        coordinates=jnp.zeros_like(lengths[:, None]),
        outside=squares,
        scores=squares,
    )


def _solution(
    problem: Problem,
    frame: Frame,
    *,
    share: Array,
    cost: Array,
    weights: Array,
    basis: Array,
    coordinates: Array,
    scores: Array | None = None,
) -> Solution:
    """From lengths in the frame's scale, and a basis that may have spare columns.

    What lies outside V counts with this `share`.
    """
    in_rank = jnp.arange(problem.plan.rank)[None] < problem.rank
    basis, coordinates = (
        jnp.where(in_rank, x[:, : problem.plan.rank], 0) for x in (basis, coordinates)
    )
    inside, scale = jnp.square(coordinates).sum(-1), as_unit(cost)
    share = jnp.where((basis != 0).any(), share, 1)
    outside, scores = (
        jnp.where(frame.budget > 0, jnp.clip(squares / scale, 0, REMOTE), REMOTE)
        for squares in (share * (frame.squares - inside), inside if scores is None else scores)
    )
    return Solution(
        probe=frame.origin,
        log_cost=frame.log_square(cost),
        weights=weights,
        basis=basis,
        coordinates=jnp.clip(coordinates / jnp.sqrt(scale), -(REMOTE**0.5), REMOTE**0.5),
        outside=outside,
        scores=scores,
    )


def rough_cost(key: Array, problem: Problem, probe: Array, log_ceiling: Array) -> Solution:
    """ApproxCost as a saddle point, in a few long steps."""
    plan, frame = problem.plan, centre(problem.X, problem.budget, probe)
    # The honest rows' trace is at most sigma^2 times d, and times their number, which is 2 / budget.
    share = problem.rank.astype(probe.dtype) * jnp.maximum(1 / len(probe), problem.budget.max() / 2)
    share = jnp.minimum(share, 1)
    start = trace_bracket(frame, problem.rank, problem.guess, rough=True)
    found = rough_saddle_point(
        frame,
        dataclasses.replace(start, lower=share * start.upper),
        problem.rank,
        kernel=plan.kernel,
        support=plan.support(len(problem.X)),
        offset=as_uniform(key, probe.dtype),
        ceiling=frame.square(log_ceiling),
    )
    return _solution(problem, frame, share=share, **vars(found))


def certified_cost(key: Array, problem: Problem, probe: Array, log_ceiling: Array) -> Solution:
    """ApproxCost by the paper's search over lambda, and the top eigenspace of its weights."""
    plan, frame = problem.plan, centre(problem.X, problem.budget, probe)
    found = lambda_search(
        key,
        frame,
        trace_bracket(frame, problem.rank, problem.guess),
        problem.rank,
        _TOL,
        plan.kernel,
        plan.config.max_iterations,
        frame.square(log_ceiling),
    )
    moment = second_moment(frame.rows, found.weights, plan.kernel.dense)
    top = (
        subspace_iteration(moment, problem.guess, _POWER_STEPS)
        if callable(moment)
        else exact_eigenpairs(moment)
    )
    return _solution(
        problem,
        frame,
        share=problem.rank.astype(probe.dtype) / len(probe),
        cost=found.upper,
        weights=found.weights,
        basis=top.vectors,
        coordinates=frame.times(top.vectors),
    )
