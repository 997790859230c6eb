"""The parts of the search on their own, for any budget."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jldme._alpha import SLACK, alpha_faults
from jldme._config import DEFAULT, Config
from jldme._driver.placement import as_working
from jldme._driver.programs import compiled
from jldme._driver.transforms import in_one_program
from jldme._entries import Entries
from jldme._inputs import checks
from jldme._internal.records import public_record
from jldme._numerics import weighted_mean
from jldme._search import paper
from jldme._search.cores import summarise
from jldme._search.duration import warn_if_slow
from jldme._search.parts import Problem
from jldme._search.plan import Plan, make_plan
from jldme._search.routes import Setup, parts_for, set_up
from jldme._search.warm_start import warm_start as find_start
from jldme._status import Status, first_failure
from jldme.sdp._centred import usable_budget

T = TypeVar("T")


@public_record
class SanitizingTuple:
    """Either `mean` is near the honest mean, or `weights` hold few honest rows.

    After bad input under tracing, the numbers are NaN.

    Attributes:
        mean: `(d,)`, the mean under `weights`.
        weights: `(n,)`, to take out of the budget. They fit in it, and sum to between 1/2 and 1.
        probe: `(d,)`, where the descent stopped; the paper's nu.
        log_cost: The logarithm of the cost there, as far as the descent computed it.
        status: 0, or a `Status` code.
    """

    mean: Array
    weights: Array
    probe: Array
    log_cost: Array
    status: Array


# From the setup, the problem and alpha: a result, and whether a part broke its protocol.
_Stage = Callable[[Setup, Problem, Array], tuple[T, Any]]


def _program(
    key: Array, X: Array, budget: Array, alpha: Array, *, stage: _Stage[T], plan: Plan
) -> tuple[T, Array]:
    budget, enough = usable_budget(X, budget)
    faults = *alpha_faults(alpha, plan.floor), (~enough, Status.BAD_BUDGET)
    fine = first_failure(*faults) == Status.SUCCESS
    alpha = jnp.where(fine, alpha, 1)
    setup = set_up(key, X, jnp.where(fine, budget, 0), alpha, plan)
    result, broken = stage(setup, setup.problem(X, plan), alpha)
    status = first_failure(*faults, (broken, Status.BAD_PART))
    return jax.tree.map(lambda x: jnp.where(status == Status.SUCCESS, x, jnp.nan), result), status


def _call(
    stage: _Stage[T], key: Any, X: Any, budget: Any, alpha: Any, *, min_alpha: Any, config: Config
) -> tuple[T, Array]:
    key = checks.as_key(key)
    alpha, floor = checks.as_alpha(alpha, min_alpha)
    X = checks.as_matrix(X, alpha=floor)
    checks.check_config(config)
    # A descent on its own reports a weight for every row, and here a user's rule may index data of its
    # own by the rows of X. So those see all rows, as they do if the budgets are uneven.
    plan = make_plan(config, alpha, floor, X.shape[1])
    scalars = all(isinstance(x, numbers.Real) for x in (budget, alpha))
    even = (
        stage is _loop and not plan.own_parts and scalars and budget * alpha * len(X) >= 2 * SLACK
    )
    plan = dataclasses.replace(plan, even=bool(even))
    if stage is not _start:
        warn_if_slow(plan, X, None if stage is _loop else 1)
    arguments = key, X, checks.as_budget(budget, X), as_working(alpha, X)
    result, status = in_one_program(
        *arguments, function=_program, lockstep=plan.lockstep, stage=stage, plan=plan
    )
    checks.raise_for_bad_input(status)
    return result, status


def _start(setup: Setup, problem: Problem, alpha: Array) -> tuple[Array, Any]:
    start = find_start(problem.X, problem.budget, setup.probes)
    return weighted_mean(problem.X, start.weights), False


def _descend(setup: Setup, problem: Problem, alpha: Array) -> tuple[dict[str, Array], Any]:
    found = paper.descend_cost(setup.keys[0], problem, setup.probes, parts_for(problem.plan))
    fields = {"mean": found.mu_hat, "weights": found.w_hat}
    fields |= {"probe": found.stop.solution.probe, "log_cost": found.stop.solution.log_cost}
    return fields, found.breaks_protocol(problem)


def _loop(setup: Setup, problem: Problem, alpha: Array) -> tuple[Entries, Any]:
    state, plan = paper.begin(problem, setup.probes), problem.plan
    cores = paper.output_list(setup.keys, problem, state, parts_for(plan), plan.rounds).L
    return summarise(setup.gaussian, problem.X, cores, alpha), jnp.isnan(cores.mass).any()


def warm_start(
    key: Array,
    X: Any,
    budget: Any,
    alpha: float | Array,
    *,
    min_alpha: float | None = None,
    config: Config = DEFAULT,
) -> Array:
    """WarmStart: a probe of low cost, found from random rows.

    Args:
        key, X, budget, alpha, min_alpha, config: As for `descend_cost`.

    Returns:
        The `(d,)` probe. It is NaN after bad input under tracing.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=200, d=24, alpha=0.5)
        >>> stages.warm_start(jax.random.key(0), data.X, 0.02, 0.5).shape
        (24,)
    """
    return _call(_start, key, X, budget, alpha, min_alpha=min_alpha, config=config)[0]


def descend_cost(
    key: Array,
    X: Any,
    budget: Any,
    alpha: float | Array,
    *,
    min_alpha: float | None = None,
    config: Config = DEFAULT,
) -> SanitizingTuple:
    """DescendCost: lower a probe's cost until it stalls, and return a sanitizing tuple.

    Args:
        key, alpha, min_alpha, config: As for `output_list`.
        X: `(n, d)` rows, all of which are searched.
        budget: `(n,)` or a scalar, with a sum of at least 1. The guarantee needs entries of at most
            `2 / (alpha n)`, and unit weight on the honest rows.

    Returns:
        A `SanitizingTuple`, with a `(d,)` mean and `(n,)` weights.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=200, d=24, alpha=0.5)
        >>> 0.49 < float(jldme.descend_cost(jax.random.key(0), data.X, 0.02, 0.5).weights.sum()) < 1.01
        True
    """
    fields, status = _call(_descend, key, X, budget, alpha, min_alpha=min_alpha, config=config)
    return SanitizingTuple(**fields, status=status)


def list_loop(
    key: Array,
    X: Any,
    budget: Any,
    alpha: float | Array,
    *,
    min_alpha: float | None = None,
    config: Config = DEFAULT,
) -> Entries:
    """The loop of OutputList, for any budget: descend and remove weight until less than a unit is left.

    It runs at most `2 ceil(2 / alpha)` rounds, which is enough for a budget of `2 / (alpha n)`. With
    that scalar for a budget, it is the loop of `search` on all of these rows.

    Args:
        key, X, budget, alpha, min_alpha, config: As for `descend_cost`.

    Returns:
        `Entries`, with one slot for each round. After bad input under tracing, none is valid.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> cores = stages.list_loop(jax.random.key(0), data.X, 0.01, 0.1)
        >>> data.error(cores.means[cores.valid]) < 1
        True
    """
    return _call(_loop, key, X, budget, alpha, min_alpha=min_alpha, config=config)[0]


def remove_weight(weights: Any, squares: Any, *, config: Config = DEFAULT) -> Array:
    """The removal rule of a route, or your own in its place, with its arguments checked.

    Args:
        weights: `(n,)`, of mass 1.
        squares: `(n,)`, the rows' squared distances.
        config: Its `route` and `remove_weight` apply.

    Returns:
        `(n,)`, the part of the weights to take out of the budget.

    Example:
        >>> weights, squares = np.full(4, 0.25, "f4"), np.float32([1, 2, 3, 50])
        >>> stages.remove_weight(weights, squares).tolist()
        [0.25, 0.25, 0.25, 0.0]
    """
    weights, squares = (
        checks.as_floats(x, name, ("rows",))
        for x, name in ((weights, "weights"), (squares, "squares"))
    )
    if weights.shape != squares.shape:
        raise ValueError(
            f"weights has {len(weights)} entries and squares {len(squares)}. They must match."
        )
    checks.check_finite(weights, "weights")
    checks.check_config(config)
    return _removal(weights, squares, plan=Plan(config, 1, 1))


@compiled
def _removal(weights: Array, squares: Array, *, plan: Plan) -> Array:
    return parts_for(plan).remove_weight(weights, squares)
