"""The public face of the stages: checked arguments, and one compiled program each."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jldme._config import DEFAULT, Config
from jldme._edge import _inputs
from jldme._edge._transforms import run
from jldme._numerics import weighted_mean
from jldme._programs import Traits, compiled
from jldme._result import public_record
from jldme._rows._frame import usable_budget
from jldme._status import Status, first_failure
from jldme.stages import _paper, _warm_start
from jldme.stages._cores import summarise
from jldme.stages._entries import Entries, without
from jldme.stages._listing import _by_hand
from jldme.stages._plan import SLACK, Plan, alpha_status
from jldme.stages._routes import make_plan, parts_for, pose, prepare, search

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


@compiled
def _stage(
    key: Array, X: Array, budget: Array, alpha: Array, *, stage: Callable[..., T], plan: Plan
) -> tuple[T, Array]:
    def program(key: Array, X: Array, budget: Array, alpha: Array) -> tuple[T, Array]:
        budget, enough = usable_budget(X, budget)
        status = alpha_status(alpha, plan)
        status = first_failure((status != Status.SUCCESS, status), (~enough, Status.BAD_BUDGET))
        fine = status == Status.SUCCESS
        result = stage(key, X, jnp.where(fine, budget, 0), jnp.where(fine, alpha, 1), plan)
        return jax.tree.map(lambda field: jnp.where(fine, field, jnp.nan), result), status

    return run(
        program,
        key,
        X,
        budget,
        jnp.asarray(alpha, X.dtype),
        lockstep=plan.config.vectorize,
    )


def _call(
    stage: Callable[..., T],
    key: Any,
    X: Any,
    budget: Any,
    alpha: Any,
    min_alpha: Any,
    config: Config,
) -> tuple[T, Array]:
    key = _inputs.as_key(key)
    alpha, floor = _inputs.as_alpha(alpha, min_alpha)
    X = _inputs.as_rows(X, alpha=floor)
    _inputs.check_config(config)
    plan = make_plan(config, alpha, floor, X.shape[1])
    result, status = _stage(key, X, _inputs.as_budget(budget, X), alpha, stage=stage, plan=plan)
    _inputs.raise_for_bad_input(status)
    return result, status


def _start(key: Array, X: Array, budget: Array, alpha: Array, plan: Plan) -> Array:
    outset = prepare(key, X, budget, plan)
    start = _warm_start.warm_start(outset.pool, pose(outset, X, alpha, plan), None)
    return weighted_mean(X, start.weights)


def _descend(key: Array, X: Array, budget: Array, alpha: Array, plan: Plan) -> tuple[Array, ...]:
    outset = prepare(key, X, budget, plan)
    problem = pose(outset, X, alpha, plan)
    start = _warm_start.warm_start(outset.pool, problem, None)
    last, weights = _paper.descend_cost(outset.keys[0, 1:], problem, start, parts_for(plan))
    return weighted_mean(X, weights), weights, last.probe, last.log_cost


def _loop(
    key: Array, X: Array, budget: Array, alpha: Array, plan: Plan, even: bool = False
) -> Entries:
    outset = prepare(key, X, budget, plan)
    return summarise(outset.gaussian, X, search(outset, X, alpha, plan, even), alpha)


_even_loop = functools.partial(_loop, even=True)


def warm_start(
    key: Array,
    X: Any,
    budget: Any,
    alpha: float | Array,
    *,
    min_alpha: float | None = None,
    config: Config = DEFAULT,
) -> Array:
    """WarmStart: a `(d,)` probe of low cost, found from random rows. NaN after bad traced input."""
    return _call(_start, key, X, budget, alpha, min_alpha, config)[0]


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

    `budget` is `(n,)` or a scalar, with a sum of at least 1. The guarantee needs entries of at most
    `2 / (alpha n)`, and unit weight on the honest rows. The rest is as for `output_list`.
    """
    (mean, weights, probe, log_cost), status = _call(
        _descend, key, X, budget, alpha, min_alpha, config
    )
    return SanitizingTuple(
        mean=mean, weights=weights, probe=probe, log_cost=log_cost, status=status
    )


def list_loop(
    key: Array,
    X: Any,
    budget: Any,
    alpha: float | Array,
    *,
    min_alpha: float | None = None,
    config: Config = DEFAULT,
) -> Entries:
    """The loop of OutputList: descend and remove weight until less than a unit is left.

    It runs at most `2 ceil(2 / alpha)` rounds, which is enough for a budget of `2 / (alpha n)`.
    After bad input under tracing, no entry is valid.
    """
    even = all(isinstance(x, numbers.Real) for x in (budget, alpha))
    even = even and budget * alpha * len(_inputs.as_queries(X, "X")) >= 2 * SLACK
    return _call(_even_loop if even else _loop, key, X, budget, alpha, min_alpha, config)[0]


def remove_weight(weights: Any, squares: Any, *, config: Config = DEFAULT) -> Array:
    """The part of unit `weights` on the rows whose squared distances `squares` are least.

    That is the nearer half, and on the fast route all rows within twice the median as well.
    """
    weights, squares = (
        _inputs.as_floats(x, name, ("rows",))
        for x, name in ((weights, "weights"), (squares, "squares"))
    )
    if weights.shape != squares.shape:
        raise ValueError(
            f"weights has {len(weights)} entries and squares {len(squares)}. They must match."
        )
    _inputs.check_finite(weights, "weights")
    _inputs.check_config(config)
    return compiled(parts_for(make_plan(config, 1.0, 1.0, 1)).remove_weight)(weights, squares)


def _as_entries(entries: Any, alpha: Any) -> tuple[Entries, Array]:
    _inputs.check_type(entries, Entries, "entries", "the result of list_loop, merge or refine")
    alpha = jnp.asarray(_inputs.as_alpha(alpha, None)[0], entries.means.dtype)
    return without(entries, ~((alpha > 0) & (alpha <= 1))), alpha


def merge(entries: Entries, alpha: float | Array, *, refined: bool = False) -> Entries:
    """Join the entries into a tree, list its groups and alternatives, and cover the entries.

    The list is never longer than before. Without the rows, a node's spread stands in for its width
    in every direction. `refined` changes nothing: cores and refined entries are scored alike.
    """
    return _listing(*_as_entries(entries, alpha), stage=_by_hand.merge)


def refine(key: Array, X: Any, entries: Entries, alpha: float | Array) -> Entries:
    """Widen each entry to all the rows that it explains, if the result still stands for it."""
    key, X, (entries, alpha) = _inputs.as_key(key), _inputs.as_rows(X), _as_entries(entries, alpha)
    _inputs.check_columns(X, "X", entries.means.shape[-1], "entries")
    X, traits = X.astype(entries.means.dtype), Traits(scatters=True)
    return _listing(key, X, entries, alpha, stage=_by_hand.refine, traits=traits)


@compiled
def _listing(*arguments: Any, stage: Callable[..., Entries]) -> Entries:
    return run(stage, *arguments)
