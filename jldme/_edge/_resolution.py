"""Whether float32 can stand in for wider data while JAX's 64-bit mode is off."""

import math
import warnings

import numpy as np

_REMEDY = (
    "Turn on 64-bit mode with jax.config.update('jax_enable_x64', True) or JAX_ENABLE_X64=1,"
    " or shift and scale {name} first."
)
# Each sampled row is compared with its neighbour of this rank.
_NEIGHBOUR = 4
_MOST_ROWS = 1024
# A row is blurred if rounding moves it, relative to its neighbour, by this part of their distance.
_BLUR = 0.1


def _blur(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row: the cast's error against its neighbour, and their gap in two norms."""
    rank = min(_NEIGHBOUR, len(rows) - 1)
    neighbours = [np.argpartition(np.abs(rows - row).max(-1), rank)[rank] for row in rows]
    cast = rows.astype(np.float32).astype(rows.dtype)
    cast[np.abs(cast) < np.finfo(np.float32).tiny] = 0  # XLA flushes subnormal numbers.
    gaps = rows - rows[neighbours]
    error = np.hypot.reduce(np.abs(gaps - (cast - cast[neighbours])), axis=-1)
    return error, np.abs(gaps).max(-1), np.hypot.reduce(np.abs(gaps), axis=-1)


def check_resolution(array: np.ndarray, name: str, group: float | None) -> None:
    """Refuse an array that float32 would ruin.

    For data, only damage to rows that might be the honest `group` counts: a few wild rows are
    outliers, and a large constant, such as a missing-value code, blurs nothing.
    """
    remedy, largest = _REMEDY.format(name=name), float(np.finfo(np.float32).max) / 4
    sizes = np.abs(array) if group is None else np.maximum(array.max(-1), -1.0 * array.min(-1))
    beyond = np.isfinite(sizes) & (sizes > largest)
    vanishing = (sizes > 0) & (sizes < 1e-36)
    if group is None:
        if beyond.any() or (vanishing.any() and not (sizes >= 1e-36).any()):
            raise ValueError(f"{name} has values beyond the range of float32. {remedy}")
        return
    if max(beyond.mean(), vanishing.mean()) >= group / 2:
        raise ValueError(f"{name} has many rows beyond the range of float32. {remedy}")

    usable = np.flatnonzero(sizes <= largest)
    count = min(len(usable), math.ceil(3 * _NEIGHBOUR / group) + 32, _MOST_ROWS)
    if count < 2:
        return
    rows = array[np.random.default_rng(0).choice(usable, count, replace=False)].astype(np.float64)
    error, gap, distance = _blur(rows)
    blurred = error > _BLUR * gap
    if blurred.mean() < group / 2:
        return
    message = (
        f"float32 cannot resolve the spread of {blurred.mean():.0%} of the rows of {name}. {remedy}"
    )
    # While another group is sharp, and the blur is small beside its size, the answer is of use.
    scales = np.sort(distance[~blurred & (distance > 0)])
    least = math.ceil(group / 3 * count)
    if len(scales) < least or np.median(error[blurred]) > scales[least - 1]:
        raise ValueError(message)
    warnings.warn(message, RuntimeWarning, stacklevel=5)
