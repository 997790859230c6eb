"""ApproxCost: the least Ky Fan norm of a second moment, over weights within a budget."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from jldme._config import DEFAULT, Config
from jldme._driver.transforms import in_one_program
from jldme._inputs import checks
from jldme._internal.history import blank
from jldme._internal.records import public_record
from jldme._numerics import divide, usable_rows
from jldme._status import Status, first_failure
from jldme.linalg._bounds import ky_fan_norm
from jldme.linalg._kernel import choose_kernel
from jldme.linalg._operator import gram
from jldme.sdp._centred import CostProblem, centre, trace_bracket, usable_budget
from jldme.sdp._cost_rules import solve_certified
from jldme.sdp._lambda_search import lambda_search
from jldme.sdp._step import ROUNDING


@public_record
class Cost:
    """The result of `approx_cost`. After bad input under tracing, the numbers are NaN.

    Attributes:
        cost: The Ky Fan norm of `sum_i weights[i] (x_i - nu)(x_i - nu)^T`; at most the optimum. On
            the matrix-free path it is an upper bound that fails with probability below 0.003.
        weights: `(n,)`, within budget, of mass between `1 - tol` and 1.
        lower_bound: A bound on the optimum over weights of mass 1. It holds whatever was drawn.
        iterations: How many the solver used.
        status: 0, or a `Status` code. After `ITERATION_LIMIT`, `cost` may exceed the optimum.
        history: `None`, unless it was asked for. Then it is `(max_iterations, 2)`: the best lower and
            upper bound after each iteration, and then NaN. The upper one is the cost of the best weights
            before they are scaled down by the tolerance. Where it is costly to prove, as on the
            matrix-free path or in a search over lambda, it falls only now and then.
    """

    cost: Array
    weights: Array
    lower_bound: Array
    iterations: Array
    status: Array
    history: Array | None = None


def approx_cost(
    key: Array,
    X: Any,
    budget: Any,
    nu: Any,
    rank: int | Array,
    *,
    tol: float | Array = 0.01,
    history: bool = False,
    config: Config = DEFAULT,
) -> Cost:
    """Minimise the sum of the top `rank` eigenvalues of `sum_i w_i (x_i - nu)(x_i - nu)^T`.

    The weights satisfy `0 <= w <= budget` and sum to 1. As in the paper, the tolerance is spent on
    their mass: they may lack `tol` of it, and then cost no more than the optimum.

    Args:
        key: A PRNG key. Only the matrix-free path draws from it.
        X: `(n, d)` rows. Those that are not finite get no weight.
        budget: `(n,)` or a scalar; non-negative, with a sum of at least 1.
        nu: `(d,)`, the probe.
        rank: A rank above d counts as d, where the cost is a trace.
        tol: The relative gap at which the solver stops.
        history: Whether to keep both bounds from every iteration.
        config: The routes `"certified"` and `"printed"` search over lambda on a packing solver.

    Returns:
        A `Cost`, with `weights` of shape `(n,)`.

    Example:
        >>> X = np.array([[1.0, 0], [0, 1], [9, 9]])
        >>> best = jldme.approx_cost(jax.random.key(0), X, 0.5, np.zeros(2), rank=1)
        >>> round(float(best.cost), 1)
        0.5
    """
    key, X = checks.as_key(key), checks.as_matrix(X)
    budget, nu = checks.as_budget(budget, X), checks.as_floats(nu, "nu", ("columns",))
    checks.check_columns(nu, "nu", X.shape[1], "X")
    checks.check_finite(nu, "nu")
    rank, tol = checks.as_count(rank, "rank"), checks.as_tolerance(tol)
    checks.check_config(config)
    static_rank = min(rank, X.shape[1]) if isinstance(rank, int) else None
    arguments = key, X, budget, nu.astype(X.dtype), static_rank or rank, tol
    result = in_one_program(
        arguments,
        function=_approx_cost,
        static_rank=static_rank,
        history=bool(history),
        config=config,
    )
    checks.raise_for_bad_input(result.status)
    return result


def _approx_cost(
    arguments: tuple[Array, ...], *, static_rank: int | None, history: bool, config: Config
) -> Cost:
    key, X, budget, nu, rank, tol = arguments
    budget, enough = usable_budget(X, budget)
    tol, margin = jnp.asarray(tol, X.dtype), ROUNDING * jnp.finfo(X.dtype).eps
    in_range = usable_rows(nu) & (rank >= 1) & (tol > 0) & (tol < 1)
    status = first_failure((~enough, Status.BAD_BUDGET), (~in_range, Status.BAD_INPUT))
    fine, k = status == Status.SUCCESS, jnp.clip(rank, 1, X.shape[1])

    printed = config.route == "printed"
    kernel = choose_kernel(
        X.shape[1], static_rank, config.dense_limit, "printed" if printed else "certified"
    )
    centred = centre(X, jnp.where(fine, budget, 0), nu)
    problem = CostProblem(centred, k, kernel)
    solve = solve_certified if config.route == "fast" else partial(lambda_search, printed=printed)
    found = solve(
        key,
        problem,
        replace(
            trace_bracket(problem), history=blank(history, (config.max_iterations, 2), X.dtype)
        ),
        tol=jnp.maximum(tol - 3 * margin, 0),
        max_iterations=config.max_iterations,
    )

    upper, lower = found.upper, found.lower * (1 - margin)
    if kernel.dense:
        upper = ky_fan_norm(gram(centred.rows, found.weights), k)
    mass = found.weights.sum()
    wanted = jnp.where(upper > lower, divide(lower, upper), 1)
    shrink = jnp.clip(divide(1 - tol, mass), wanted, 1)

    def unscaled(square: Array) -> Array:
        return jnp.where(fine, jnp.square(jnp.sqrt(square) * centred.scale), jnp.nan)

    return Cost(
        cost=unscaled(shrink * upper),
        weights=jnp.where(fine, shrink * found.weights, jnp.nan),
        lower_bound=unscaled(lower),
        iterations=found.iterations,
        status=first_failure(
            (~fine, status), (~(wanted * mass >= 1 - tol), Status.ITERATION_LIMIT)
        ),
        history=None if found.history is None else unscaled(found.history),
    )
