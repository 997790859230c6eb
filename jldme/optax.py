"""Training with hostile workers: an aggregator for optax. It needs the `optax` extra."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jldme
from jldme._applications._credible import most_credible, shares_behind, trusted_gradient
from jldme._config import DEFAULT, Config
from jldme._driver.placement import on_device
from jldme._driver.transforms import in_one_program
from jldme._inputs import checks
from jldme._inputs.trees import Layout, flatten
from jldme._internal.messages import warn
from jldme._rows.dense import Dense

try:
    import optax
except ImportError as error:
    raise ImportError("jldme.optax needs optax. Install the 'optax' extra.") from error

__all__ = ["RobustAggregateState", "SharesState", "robust_aggregate"]

# These wrappers need an update to have the shape of its gradient.
_SAME_SHAPES = "MultiSteps", "apply_if_finite"
_AFTER = (
    "MultiSteps, apply_if_finite, masked and partition belong after it, as in"
    " optax.chain(robust_aggregate(...), optax.apply_if_finite(optax.adam(0.001), 5))."
)
# These keywords are for the later links of a chain, which do not pass them on to `value_fn`.
_FOR_LINE_SEARCHES = frozenset({"value", "grad"})


class RobustAggregateState(NamedTuple):
    """What the aggregator has done.

    Attributes:
        steps: The number of steps.
        safe_steps: How many of them were safe steps.
        was_safe: Whether the last one was.
        status: The last step's `Status` code. It is 0 after a safe step if no entry was credible.
    """

    steps: Array
    safe_steps: Array
    was_safe: Array
    status: Array


class SharesState(NamedTuple):
    """The state of an aggregator that was told its number of `workers`.

    Attributes:
        steps, safe_steps, was_safe, status: As in `RobustAggregateState`.
        shares: `(workers,)`, each worker's part in the last step. They add up to 1, or are all 0 before
            the first step and after a safe one. With an honest majority the step is the average under
            them. Without one they are an estimate: the workers nearest to the chosen entry, up to its
            weight. A share is not a verdict on a worker, and a hostile one can get more than its size.
    """

    steps: Array
    safe_steps: Array
    was_safe: Array
    status: Array
    shares: Array


_State = RobustAggregateState | SharesState


def robust_aggregate(
    alpha: float, *, key: Array, workers: int | None = None, config: Config = DEFAULT
) -> optax.GradientTransformationExtraArgs:
    """Turn the gradients of many workers into one. It goes first in an `optax.chain`.

    Wrappers such as `MultiSteps`, `apply_if_finite`, `masked` and `partition` go around the later links.

    With an honest majority the result is their `robust_mean`. Otherwise it is the entry of their list
    that agrees best with clean data, which `update` must be given in one or both of two ways:

    - `trusted=`: a few clean gradients, with a leading axis.
    - `value_fn=`: a loss on clean data, as for optax's line searches. It is called with `params` and
      those other keywords of `update` that it names, and is differentiated.

    `update` also takes `weights=`, the workers' `(workers,)` sizes, as `output_list` does. Alpha is then
    a share of their total. A worker that reports its own size can claim any, so sizes must be trusted or
    capped. If `value_fn` has a parameter named `weights`, the keyword belongs to it alone.

    If no entry is credible, or the status is neither 0 nor `BLURRED`, it takes a *safe step* and records
    that in its state: the clean data's own gradient, or zero if there is none. The result is always
    finite.

    Args:
        alpha: A lower bound on the honest fraction of the workers. It cannot be traced.
        key: A PRNG key, from which each step makes its own.
        workers: Their number. With it the state is a `SharesState`, which says who counted. Without it
            the state is a `RobustAggregateState`.
        config: As for `output_list`.

    Returns:
        A transformation. Its `update` takes leaves of shapes `(workers, ...)`, and returns them
        without that axis, in their own types. Leaves that are not floats come back as zeros, and
        those that are `None` stay so.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.8)
        >>> aggregate = jldme.optax.robust_aggregate(0.8, key=jax.random.key(0))
        >>> gradient, state = aggregate.update({"w": data.X}, aggregate.init({"w": data.X[0]}))
        >>> data.error(gradient["w"]) < 0.01, bool(state.was_safe)
        (True, False)
    """
    if checks.is_traced(alpha):
        raise TypeError(f"alpha chooses the method, so it cannot be traced. {checks.STATIC}")
    key, alpha = checks.as_key(key), checks.as_alpha(checks.from_below(alpha), None)[1]
    workers = None if workers is None else checks.as_static_count(workers, "workers")
    checks.check_config(config)

    def init(params: Any) -> _State:
        steps, safe_steps, status = (jnp.zeros((), jnp.int32) for _ in range(3))
        state = RobustAggregateState(steps, safe_steps, jnp.array(False), status)
        return state if workers is None else SharesState(*state, jnp.zeros(workers, jnp.float32))

    def update(
        updates: Any,
        state: _State,
        params: Any = None,
        *,
        weights: Any = None,
        trusted: Any = None,
        value_fn: Callable[..., Any] | None = None,
        **extra: Any,
    ) -> tuple[Any, _State]:
        if alpha <= 0.5 and trusted is None and value_fn is None:
            raise ValueError(
                f"At alpha = {alpha:g} the hostile workers can look as honest as the others. Pass"
                " trusted= (a few clean gradients) or value_fn= (a loss on clean data) to update."
            )
        if weights is not None and value_fn is not None:
            extra["weights"] = weights
            weights = None if "weights" in inspect.signature(value_fn).parameters else weights
        _check_not_wrapped(updates)
        rows, layout = _as_rows(updates, _where_updated(params, updates), alpha, weights)
        trusted = _where_updated(trusted, updates)
        _check_workers(state, workers, len(rows))
        clean = [] if trusted is None else [flatten(trusted, "trusted", like=layout)[0]]
        if value_fn is not None:
            own = _with_axis(_gradient(value_fn, params, updates, extra))
            clean.append(flatten(own, "the gradient of value_fn", like=layout)[0])
        rows = on_device(rows)
        weights = checks.as_weights_for(checks.as_weights(weights), rows)
        types = [rows.dtype, *(leaf.dtype for leaf in layout.data(updates))]
        largest = min(float(jnp.finfo(kind).max) for kind in types)
        arrays = jax.lax.stop_gradient((rows, weights, [on_device(x, rows.dtype) for x in clean]))
        settings: Any = {"alpha": alpha, "config": config, "largest": largest}
        step, state = in_one_program(key, state, *arrays, function=_aggregate, **settings)
        return _like_one_worker(step, updates, layout), state

    return optax.GradientTransformationExtraArgs(init, update)


def _with_axis(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[None], tree)


def _check_not_wrapped(updates: Any) -> None:
    """Some wrappers fail only once `update` has returned, so they are looked for among its callers."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        caller = frame.f_code.co_qualname.split(".")[0]
        if caller in _SAME_SHAPES and frame.f_globals.get("__name__", "").startswith("optax."):
            raise ValueError(
                f"{caller} cannot wrap robust_aggregate, which drops an axis. {_AFTER}"
            )
    nodes = jax.tree.leaves(updates, is_leaf=lambda x: isinstance(x, optax.MaskedNode))
    if any(isinstance(node, optax.MaskedNode) for node in nodes):
        warn(
            "robust_aggregate is inside masked or partition. Unless the other leaves have an aggregator"
            f" too, they keep their axis of workers, and apply_updates makes them grow. {_AFTER}"
        )


def _is_none(node: Any) -> bool:
    return node is None


def _where_updated(tree: Any, updates: Any) -> Any:
    """The tree without the parts whose update is `None`. One that does not fit is left to be refused."""
    try:
        return jax.tree.map(
            lambda own, x: None if own is None else x, updates, tree, is_leaf=_is_none
        )
    except (TypeError, ValueError):
        return tree


def _as_rows(updates: Any, params: Any, alpha: float, weights: Any) -> tuple[Any, Layout]:
    """The parameters, if they are given, tell a forgotten axis of workers from a real one."""
    shapes = [np.shape(leaf)[1:] if np.ndim(leaf) else None for leaf in jax.tree.leaves(updates)]
    if params is not None and list(map(np.shape, jax.tree.leaves(params))) != shapes:
        raise ValueError(
            "updates must be a tree like params, with a leading axis of workers on every leaf."
            f" Compute the gradients by jax.vmap, and put robust_aggregate first in a chain. {_AFTER}"
        )
    rows, layout = flatten(
        updates, "updates", alpha=alpha if params is None else None, weights=weights
    )
    if not all(
        jnp.issubdtype(getattr(x, "dtype", int), jnp.floating) for x in layout.data(updates)
    ):
        raise TypeError("updates must be a tree of float arrays. Pass the workers' gradients.")
    return rows, layout


def _check_workers(state: _State, workers: int | None, count: int) -> None:
    if workers not in (None, count):
        raise ValueError(
            f"updates has {count} workers on its leading axis, but workers = {workers}. Give those that"
            " are absent any update and the weight 0."
        )
    if isinstance(state, SharesState) != (workers is not None):
        raise TypeError(
            "state comes from an aggregator with another value of workers. Call init again, or use"
            " SharesState(*state, jnp.zeros(workers)) to add shares to a stored state."
        )


def _gradient(
    value_fn: Callable[..., Any], params: Any, updates: Any, extra: dict[str, Any]
) -> Any:
    """With respect to the parameters that have an update. The others need not even be arrays."""
    if params is None:
        raise ValueError("value_fn needs the parameters. Pass params to update.")
    named = list(inspect.signature(value_fn).parameters.values())[1:]
    wanted = {p.name for p in named}
    if any(p.kind == p.VAR_KEYWORD for p in named):
        wanted |= set(extra) - _FOR_LINE_SEARCHES
    keywords = {name: x for name, x in extra.items() if name in wanted}

    def loss(free: Any) -> Any:
        whole = jax.tree.map(
            lambda x, kept: kept if x is None else x, free, params, is_leaf=_is_none
        )
        return value_fn(whole, **keywords)

    return jax.grad(loss, allow_int=True)(_where_updated(params, updates))


def _like_one_worker(step: Array, updates: Any, layout: Layout) -> Any:
    zeros = [np.zeros(x.shape[1:], x.dtype) for x in layout.bookkeeping(updates)]

    def cast(leaf: Any, like: Any) -> Any:
        narrower = isinstance(leaf, Array) and like.dtype.itemsize < leaf.dtype.itemsize
        return leaf.astype(like.dtype) if narrower else leaf

    return jax.tree.map(cast, layout.unflatten(step, zeros), updates)


def _aggregate(
    key: Array,
    state: _State,
    rows: Array,
    weights: Array | None,
    clean: list[Array],
    *,
    alpha: float,
    config: Config,
    largest: float,
) -> tuple[Array, _State]:
    """`largest` is what the narrowest leaf can hold."""
    key, guide = jax.random.fold_in(key, state.steps), trusted_gradient(clean, rows[0])
    if alpha > 0.5:
        one = jldme.robust_mean(key, rows, alpha, weights=weights, config=config)
        step, shares, status, credible = one.mean, one.weights, one.status, jnp.array(True)
    else:
        found = jldme.output_list(key, rows, alpha, weights=weights, config=config)
        (best, credible), status = most_credible(found, guide), found.status
        step, shares = (
            found.means[best],
            shares_behind(found, best, Dense(values=rows, weights=weights)),
        )
    # Hostile workers can blur a group of their own, and must not force a safe step by that.
    usable = (status == jldme.Status.SUCCESS) | (status == jldme.Status.BLURRED)
    safe = ~(credible & usable & (jnp.abs(step) <= largest).all())
    step = jnp.where(safe, jnp.clip(guide.mean, -largest, largest), step)
    steps, safe_steps = optax.safe_increment(state.steps), state.safe_steps + safe.astype(jnp.int32)
    after = RobustAggregateState(steps, safe_steps, safe, status)
    if not isinstance(state, SharesState):
        return step, after
    return step, SharesState(*after, jnp.where(safe, 0, shares).astype(jnp.float32))
