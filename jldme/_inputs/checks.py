"""The public edge: every argument is checked and converted here, once.

A concrete value that is wrong raises. A traced one cannot, so the compiled programs check values
again and report a `Status`.
"""

import contextlib
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jldme._alpha import LARGEST_ALPHA, SLACK
from jldme._config import Config
from jldme._driver.memory import check_rows_fit
from jldme._driver.placement import is_wide, on_device, out_of_host_memory, working_dtype
from jldme._driver.streamed import dense_rows, with_weights
from jldme._inputs import weights as row_weights
from jldme._inputs.containers import check_real, host_array, not_rectangular
from jldme._inputs.resolution import check_range, check_resolution
from jldme._inputs.sparse import from_sparse
from jldme._inputs.stores import Stored, StoredSparse, opened
from jldme._internal.messages import warn
from jldme._rows.blocks import MOST_ROWS
from jldme._rows.interface import Rows
from jldme._status import Status

# The list, and the probes that find it, grow as 1 / alpha.
SMALLEST_ALPHA = 1e-4
# Below this a call takes a minute or more on a CPU.
_SLOW_ALPHA = 5e-4
# The floor for a traced alpha that comes without `min_alpha`.
DEFAULT_FLOOR = 0.05
STATIC = "Add it to static_argnames, or for optax.inject_hyperparams to static_args."
# These tell of the problem and not of a wrong argument, so they are never raised.
_FINDINGS = Status.SUCCESS, Status.UNBOUNDED, Status.NO_PLAUSIBLE_SET
# These leave a result that is in doubt, and earn a warning.
_DOUBTS = Status.ITERATION_LIMIT, Status.BLURRED


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def _describe(value: Any) -> str:
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"an array of shape {tuple(value.shape)} and dtype {value.dtype}"
    return repr(value) if isinstance(value, numbers.Number | None) else f"a {type(value).__name__}"


def _wrapped(raw: Any) -> Any:
    """A raw key belongs to JAX's default generator, unless it has the shape of another's."""
    for generator in (None, "threefry2x32", "rbg"):
        with contextlib.suppress(TypeError):
            return jax.random.wrap_key_data(raw, impl=generator)
    return raw


def as_key(key: Any) -> Array:
    """A single typed key, from a key of either style."""
    if isinstance(getattr(key, "dtype", None), np.dtype) and key.dtype == np.uint32:
        key = _wrapped(key)
    if not isinstance(key, Array) or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"key must be a JAX PRNG key, not {_describe(key)}. The key is the first argument;"
            " make one with jax.random.key(seed)."
        )
    if key.shape:
        raise ValueError(
            f"key must be a single key, not {key.shape} of them. Use jax.vmap for many."
        )
    return key


def as_numbers(value: Any, name: str) -> Any:
    """A real array of any shape, where and as it is held."""
    if isinstance(value, list | tuple) and any(map(is_traced, jax.tree.leaves(value))):
        try:
            value = jnp.asarray(value)
        except (TypeError, ValueError) as error:
            raise not_rectangular(value, name, error) from None
    array = out_of_host_memory(value) if isinstance(value, Array) else host_array(value, name)
    check_real(array.dtype, name)
    return array


def _as_real(value: Any, name: str, axes: tuple[str, ...]) -> Any:
    """The same with the named axes, none of them empty."""
    array = value if isinstance(value, Stored) else as_numbers(value, name)
    if array.ndim != len(axes):
        hints = {
            array.ndim > len(axes): " Use jax.vmap for a batch, or reshape.",
            (array.ndim, len(axes))
            == (1, 2): f" Pass {name}[:, None] for one column, {name}[None] for one row.",
            array.ndim == 0: " Check the order of the arguments.",
        }
        raise ValueError(
            f"{name} must have shape ({', '.join(axes)}), not {array.shape}.{hints.get(True, '')}"
        )
    if 0 in array.shape:
        raise ValueError(
            f"{name} is empty, with shape {array.shape}. Pass at least one row and column."
        )
    return array


def is_narrowed(array: Any) -> bool:
    """Whether the working type has fewer digits than the array, and the host can see both."""
    return (
        is_wide(array.dtype)
        and working_dtype(array.dtype) == np.float32
        and not is_traced(array)
        and getattr(array, "is_fully_addressable", True)
    )


def as_floats(value: Any, name: str, axes: tuple[str, ...]) -> Array:
    """A real array with the named axes, none empty, in float32 or in float64 if JAX allows it."""
    array = _as_real(value, name, axes)
    if is_narrowed(array):
        check_rows_fit(array.shape, array.dtype)
        array = jax.device_get(array[:] if isinstance(array, Stored) else array)
        check_range(array, name)
    return on_device(array)


def count_axes(value: Any) -> int | None:
    """The number of axes of something that has not been converted yet."""
    if isinstance(value, list | tuple):
        return 1 + (count_axes(value[0]) or 0) if value else 1
    return getattr(value, "ndim", None)


def as_array(X: Any, name: str) -> Any:
    """Dense `(n, d)` rows, as an array or a store. They are neither copied nor cast."""
    X = opened(X, name)
    if isinstance(X, StoredSparse):
        raise TypeError(f"{name} must be dense here, but its slices are sparse. Pass a dense part.")
    X = _as_real(X, name, ("rows", "columns"))
    if len(X) > MOST_ROWS:
        raise ValueError(
            f"{name} has {len(X):,} rows, and the limit is {MOST_ROWS:,}. Pass a part."
        )
    return X


def _as_resolved(X: Any, alpha: float, weights: Any = None) -> Any:
    """The same, of which a fraction alpha must survive the cast to the working type."""
    X = as_array(X, "X")
    if is_narrowed(X):
        check_resolution(jax.device_get(X), "X", alpha, weights)
    return X


def as_matrix(X: Any, alpha: float = DEFAULT_FLOOR) -> Array:
    """The same, on the device and in the working type."""
    return on_device(_as_resolved(X, alpha))


def as_weights(weights: Any, name: str = "weights") -> Any:
    """`(n,)` row weights, or `None`."""
    if weights is None:
        return None
    array = as_numbers(weights, name)
    if array.ndim != 1 or not len(array):
        raise ValueError(
            f"{name} must have shape (rows,), not {array.shape}. Pass one weight for each row, or use"
            " jax.vmap for a batch."
        )
    return row_weights.checked(array, name)


def as_weights_for(weights: Any, X: Any) -> Any:
    """The result of `as_weights` for these rows: in their working type, and with an average of 1."""
    row_weights.check_count(weights, len(X))
    return None if weights is None else row_weights.normalised(weights, working_dtype(X.dtype))


def as_data(X: Any, alpha: float, *, sparse: bool = True, weights: Any = None) -> Rows:
    """The rows that an estimate is made from, in any form, or only dense ones if not `sparse`."""
    weights = as_weights(weights)
    X = from_sparse(X, "X", alpha, judged=True, weights=weights) if sparse else X
    X = X if isinstance(X, Rows) else dense_rows(_as_resolved(X, alpha, weights))
    return with_weights(X, as_weights_for(weights, X))


def as_queries(X: Any, name: str, alpha: float) -> Rows:
    """Rows that are each compared with a list, so that none can be a reason to refuse the others."""
    X = from_sparse(X, name, alpha, queries=True)
    return X if isinstance(X, Rows) else dense_rows(as_array(X, name))


def as_scalar(value: Any, name: str) -> float | Array:
    """A Python float, unless the value is traced."""
    real = isinstance(value, numbers.Real) or (
        getattr(value, "shape", None) == ()
        and any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer))
    )
    if not real or isinstance(value, bool):
        raise TypeError(
            f"{name} must be a single real number, not {_describe(value)}. Check the order of the"
            " arguments, or use jax.vmap for several."
        )
    return value if is_traced(value) else float(value)


def _as_fraction(value: Any, name: str) -> float | Array:
    fraction = as_scalar(value, name)
    if is_traced(fraction) or SMALLEST_ALPHA * SLACK <= fraction <= LARGEST_ALPHA:
        return fraction if is_traced(fraction) else min(fraction, 1.0)
    if 0 < fraction < 1:
        raise ValueError(
            f"{name} = {fraction:g} is below the limit of {SMALLEST_ALPHA:g}: the list would have"
            f" {2 / fraction:.3g} entries. Raise {name}."
        )
    hint = f" If that is a percentage, pass {fraction / 100:g}." if 1 < fraction <= 100 else ""
    raise ValueError(f"{name} must be a fraction in (0, 1], not {fraction:g}.{hint}")


def as_alpha(alpha: Any, min_alpha: Any) -> tuple[float | Array, float]:
    """Alpha, and the concrete alpha that shapes are sized for."""
    alpha = _as_fraction(alpha, "alpha")
    floor = None if min_alpha is None else _as_fraction(min_alpha, "min_alpha")
    if is_traced(floor):
        raise TypeError("min_alpha sets shapes, so it cannot be traced. Add it to static_argnames.")
    if isinstance(alpha, float):
        if floor is not None and alpha < floor * SLACK:
            raise ValueError(f"alpha = {alpha:g} is below min_alpha = {floor:g}. Lower min_alpha.")
        return alpha, alpha
    return alpha, DEFAULT_FLOOR if floor is None else float(floor)


def from_below(alpha: Any) -> Any:
    """An alpha in 16 bits or fewer may have been rounded up. This is the least that it can stand for.

    One mean has no slack for that: 0.8 in bfloat16 is 0.80078, which is nine rows of ten.
    """
    dtype = getattr(alpha, "dtype", None)
    if dtype is None or not jnp.issubdtype(dtype, jnp.floating) or dtype.itemsize > 2:
        return alpha
    wide = (
        alpha.astype(np.float32)
        if is_traced(alpha)
        else np.asarray(jax.device_get(alpha), np.float32)
    )
    return wide * np.float32(1 - float(jnp.finfo(dtype).eps) / 2)


def as_count(value: Any, name: str, least: int = 1) -> int | Array:
    """A Python integer, unless the value is traced."""
    number = as_scalar(value, name)
    if is_traced(number) and jnp.issubdtype(value.dtype, jnp.integer):
        return value
    if is_traced(number) or not math.isfinite(number) or number != int(number) or number < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {_describe(value)}.")
    return int(number)


def as_static_count(value: Any, name: str, least: int = 1) -> int:
    count = as_count(value, name, least)
    if not isinstance(count, int):
        raise TypeError(f"{name} sets shapes, so it cannot be traced. {STATIC}")
    return count


def as_tolerance(tol: Any) -> float | Array:
    tol = as_scalar(tol, "tol")
    if not is_traced(tol) and not 0 < tol < 1:
        raise ValueError(
            f"tol is a relative accuracy and must lie in (0, 1), not {tol:g}. Try 0.01."
        )
    return tol


def as_budget(budget: Any, X: Array) -> Array:
    """One budget for each row of X; a single number serves for all."""
    shared = isinstance(budget, numbers.Real) or getattr(budget, "shape", None) == ()
    budget = as_floats(budget, "budget", () if shared else ("rows",))
    if not shared and len(budget) != len(X):
        raise ValueError(
            f"budget has {len(budget)} entries, but X has {len(X)} rows. Pass one for each."
        )
    return jnp.broadcast_to(budget, X.shape[:1]).astype(X.dtype)


def check_type(value: Any, kind: type, name: str, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(
            f"{name} must be {source}, not {_describe(value)}. Check the order of the arguments."
        )


def check_config(config: Any) -> None:
    check_type(config, Config, "config", "a jldme.Config")


def as_problem(
    key: Any,
    X: Any,
    alpha: Any,
    min_alpha: Any,
    config: Any,
    *,
    sparse: bool = True,
    weights: Any = None,
) -> tuple[Array, Rows, float | Array, float]:
    """The arguments of `output_list`: the key, X, alpha, and the alpha that shapes are sized for."""
    key = as_key(key)
    alpha, floor = as_alpha(alpha, min_alpha)
    X = as_data(X, alpha=floor, sparse=sparse, weights=weights)
    check_config(config)
    if weights is None and isinstance(alpha, float) and alpha * len(X) < SLACK:
        raise ValueError(
            f"X has {len(X)} rows, too few for alpha = {alpha:g}: not even one would be honest."
            " Pass at least 1 / alpha rows, or raise alpha."
        )
    if floor < _SLOW_ALPHA:
        warn(
            f"At alpha = {floor:g} the list has {2 / floor:,.0f} slots, and the time grows as their"
            " square: on a CPU, from a minute at 0.0005 to half an hour or more at 0.0001."
            " Raise alpha if you can."
        )
    return key, X, alpha, floor


def check_columns(rows: Any, name: str, columns: int, owner: str) -> None:
    if rows.shape[-1] != columns:
        raise ValueError(
            f"{name} has {rows.shape[-1]} columns, but {owner} has {columns}. They must match."
        )


def check_finite(array: Array, name: str) -> None:
    if not is_traced(array) and not np.isfinite(jax.device_get(array)).all():
        raise ValueError(f"{name} must be finite. Remove its NaN and infinite entries.")


def raise_for_bad_input(status: Array) -> None:
    """Raise what the compiled program found wrong with concrete arguments."""
    if not is_traced(status):
        code = Status(int(jax.device_get(status)))
        if code in _DOUBTS:
            warn(code.message)
        elif code == Status.BAD_INPUT:
            # The host has checked the arguments as they were passed.
            raise ValueError(
                "An argument is too large or too small for the type that X is computed in. Scale the"
                " arguments, or turn on 64-bit mode and pass float64."
            )
        elif code not in _FINDINGS:
            raise ValueError(code.message)
