"""ApproxCost, as rules for a descent.

The cost of a probe nu is `theta = min_w |sum_i w_i (x_i - nu)(x_i - nu)^T|_l`, over weights of mass 1
within the budget. `|.|_l` is the Ky Fan norm, the sum of the top l eigenvalues. The rules differ in how
nearly they meet the paper's lemma "Cost Approximation Error".
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jldme._numerics import HORIZON, as_scale, is_zero, matmul, norm
from jldme._random import as_uniform
from jldme._search import base_case
from jldme._search.parts import REMOTE, Problem, Solution
from jldme._weights import UNIT, nearest_unit
from jldme.linalg._bounds import leading_sum
from jldme.linalg._kernel import Purpose, choose_kernel
from jldme.linalg._operator import second_moment
from jldme.linalg._power import exact_eigenpairs, pca
from jldme.sdp._centred import Centred, CostProblem, centre, trace_bracket
from jldme.sdp._cost_rules import solve_roughly
from jldme.sdp._lambda_search import lambda_search

# The mass of a solver's weights may lack half the tolerance. That of any others may be off by this much.
_MASS_ERROR = 0.05
# A trace of at most this part of the base cost is at most `3 l sigma^2`, and needs no solver. That is
# less than the `3.8 l sigma^2` that the warm start proves for a trace at `l = 0.75 d`.
_TRACE_PART = 0.5
# The steps of the block power method that find V, where the second moment is not an array.
_POWER_STEPS = 8


def trace_cost(key: Array, problem: Problem, probe: Array, log_ceiling: Array) -> Solution:
    """The cost at rank d, which is within `d / rank` of the real one and needs no solver.

    Args:
        key, problem, probe, log_ceiling: As for a `CostRule`.

    Returns:
        A `Solution` whose V is the whole space.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=200, d=24, alpha=0.5)
        >>> config = jldme.Config(cost=stages.trace_cost, choose_probe=stages.probe_at_mean)
        >>> float(jldme.descend_cost(jax.random.key(0), data.X, 0.02, 0.5, config=config).log_cost) < 4
        True
    """
    lengths = jnp.minimum(norm(problem.X - probe[None]), jnp.finfo(probe.dtype).max)
    lengths = jnp.where(problem.budget > 0, lengths, jnp.inf)
    weights, root = nearest_unit(lengths, problem.budget)
    squares = jnp.minimum(jnp.square(lengths / as_scale(root)), REMOTE)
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
    centred: Centred,
    *,
    share: Array,
    cost: Array,
    weights: Array,
    basis: Array,
    coordinates: Array,
    scores: Array | None = None,
) -> Solution:
    """A `Solution`, from lengths at the scale of the centred rows.

    The basis may have more columns than the rank. For a row z about the probe, `outside` is
    `share |z - P_V z|^2 / cost`.
    """
    in_rank = jnp.arange(problem.max_rank, dtype=jnp.int32)[None] < problem.rank
    basis, coordinates = (
        jnp.where(in_rank, x[:, : problem.max_rank], 0) for x in (basis, coordinates)
    )
    inside, scale = jnp.square(coordinates).sum(-1), as_scale(cost)
    share = jnp.where(is_zero(basis), 1, share)
    outside, scores = (
        jnp.where(centred.budget > 0, jnp.clip(squares / scale, 0, REMOTE), REMOTE)
        for squares in (share * (centred.squares - inside), inside if scores is None else scores)
    )
    return Solution(
        probe=centred.origin,
        log_cost=centred.log_square(cost),
        weights=weights,
        basis=basis,
        coordinates=jnp.clip(coordinates / jnp.sqrt(scale), -HORIZON, HORIZON),
        outside=outside,
        scores=scores,
    )


def _posed(problem: Problem, probe: Array, purpose: Purpose) -> CostProblem:
    """The problem about this probe, in the form that the solvers take."""
    kernel = choose_kernel(len(probe), problem.max_rank, problem.config.dense_limit, purpose)
    return CostProblem(centre(problem.X, problem.budget, probe), problem.rank, kernel)


def rough_cost(key: Array, problem: Problem, probe: Array, log_ceiling: Array) -> Solution:
    """ApproxCost as a saddle point, in a few long steps.

    Args:
        key, problem, probe, log_ceiling: As for a `CostRule`.

    Returns:
        A `Solution` whose cost is an estimate.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=200, d=24, alpha=0.5)
        >>> config = jldme.Config(cost=stages.rough_cost, choose_probe=stages.probe_by_bounds)
        >>> float(jldme.descend_cost(jax.random.key(0), data.X, 0.02, 0.5, config=config).log_cost) < 4
        True
    """
    posed = _posed(problem, probe, "rough")
    share = problem.share
    start = trace_bracket(posed, rough=True)
    # Under a ceiling of 0 the solver returns the start.
    suffices = start.upper <= _TRACE_PART * posed.centred.square(base_case.known(problem))
    found = solve_roughly(
        posed,
        dataclasses.replace(start, lower=share * start.upper),
        guess=problem.guess,
        support=problem.support,
        offset=as_uniform(key, probe.dtype),
        ceiling=jnp.where(suffices, 0, posed.centred.square(log_ceiling)),
    )
    return _solution(problem, posed.centred, share=share, **vars(found))


def _with_top_space(
    key: Array, problem: Problem, posed: CostProblem, weights: Array, cost: Array | None
) -> Solution:
    """The paper's V for these weights. Without a cost, theirs is taken from its eigenvalues."""
    centred, share = posed.centred, problem.rank.astype(weights.dtype) / posed.kernel.dim
    moment = second_moment(centred.rows, weights, posed.kernel.dense)
    top = (
        pca(moment, posed.kernel.first_guess(key, weights.dtype), _POWER_STEPS)
        if callable(moment)
        else exact_eigenpairs(moment)
    )
    if cost is None:
        least = share * matmul(weights, centred.squares)
        cost = jnp.maximum(leading_sum(top.values, problem.rank), least)
    coordinates = matmul(centred.rows, top.vectors)
    return _solution(
        problem,
        centred,
        share=share,
        cost=cost,
        weights=weights,
        basis=top.vectors,
        coordinates=coordinates,
    )


def _by_lambda_search(
    key: Array, problem: Problem, posed: CostProblem, log_ceiling: Array, printed: bool
) -> Solution:
    solver_key, space_key = jax.random.split(key)
    start = trace_bracket(posed)
    if problem.shared is not None and not posed.kernel.dense:
        centred, resolved = problem.shared.for_probe(posed.centred)
        posed = dataclasses.replace(posed, centred=centred)
        # A cost that the shared products cannot resolve is left at its trace.
        start = dataclasses.replace(start, lower=jnp.maximum(start.lower, resolved))
    found = lambda_search(
        solver_key,
        posed,
        start,
        tol=problem.config.tol,
        max_iterations=problem.config.max_iterations,
        ceiling=posed.centred.square(log_ceiling),
        printed=printed,
    )
    return _with_top_space(space_key, problem, posed, found.weights, found.upper)


def certified_cost(key: Array, problem: Problem, probe: Array, log_ceiling: Array) -> Solution:
    """ApproxCost by the paper's search over lambda, on a packing solver that clips to the budget.

    Args:
        key, problem, probe, log_ceiling: As for a `CostRule`.

    Returns:
        A `Solution` whose cost is an upper bound.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=200, d=24, alpha=0.5)
        >>> config = jldme.Config(cost=stages.certified_cost, choose_probe=stages.cheapest_probe)
        >>> float(jldme.descend_cost(jax.random.key(0), data.X, 0.02, 0.5, config=config).log_cost) < 4
        True
    """
    return _by_lambda_search(key, problem, _posed(problem, probe, "certified"), log_ceiling, False)


def printed_cost(key: Array, problem: Problem, probe: Array, log_ceiling: Array) -> Solution:
    """ApproxCost by the whole printed chain, from the search over lambda down to the power method.

    Args:
        key, problem, probe, log_ceiling: As for a `CostRule`.

    Returns:
        A `Solution` whose cost is an upper bound.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=200, d=24, alpha=0.5)
        >>> config = jldme.Config(cost=stages.printed_cost)
        >>> float(jldme.descend_cost(jax.random.key(0), data.X, 0.02, 0.5, config=config).log_cost) < 4
        True
    """
    return _by_lambda_search(key, problem, _posed(problem, probe, "printed"), log_ceiling, True)


def evaluate(key: Array, problem: Problem, probe: Array, weights: Array) -> Solution:
    """The solution that these weights make: their cost about the probe, and their top subspace.

    Args:
        key, problem: As a rule was given them.
        probe: `(d,)`.
        weights: `(n,)`, of mass 1 and within `problem.budget`. Any others get an infinite cost.

    Returns:
        A `Solution`, with which a `CostRule` of your own can end.

    Example:
        >>> def of_the_nearest_rows(key, problem, probe, log_ceiling):
        ...     weights = stages.trace_cost(key, problem, probe, log_ceiling).weights
        ...     return stages.evaluate(key, problem, probe, weights)
        >>> data = jldme.datasets.contaminated(0, n=200, d=24, alpha=0.5)
        >>> config = jldme.Config(cost=of_the_nearest_rows)
        >>> float(jldme.descend_cost(jax.random.key(0), data.X, 0.02, 0.5, config=config).log_cost) < 4
        True
    """
    posed = _posed(problem, probe, "certified")
    found = _with_top_space(key, problem, posed, weights, None)
    # The centred rows leave out those without budget, and those too far for any cheap solution.
    within = ((weights >= 0) & (UNIT * weights <= posed.centred.budget)).all()
    feasible = within & (jnp.abs(weights.sum() - 1) <= max(problem.config.tol / 2, _MASS_ERROR))
    return dataclasses.replace(found, log_cost=jnp.where(feasible, found.log_cost, jnp.inf))
