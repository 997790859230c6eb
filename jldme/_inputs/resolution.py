"""Whether float32 can stand in for wider data while JAX's 64-bit mode is off."""

import math
import zlib
from typing import Any

import numpy as np

from jldme._driver.memory import check_rows_fit
from jldme._inputs.weights import check_count, is_on_host, normalised
from jldme._internal.messages import warn
from jldme._numerics import largest_usable

_REMEDY = (
    "Turn on 64-bit mode with jax.config.update('jax_enable_x64', True) or JAX_ENABLE_X64=1,"
    " or shift and scale {name} first."
)
_LARGEST, _SMALLEST = largest_usable(np.float32), 1e-36
# A row is blurred if rounding moves it, relative to a neighbour, by this part of their distance.
_BLUR = 0.1
# That neighbour has this rank in a sample of so many rows for each 1 / alpha, within these limits.
_NEIGHBOUR, _SAMPLED, _FEWEST_ROWS, _MOST_ROWS = 4, 12, 32, 1024
# Rows that are this near each other, relative to their size, are copies but for rounding in 64 bits.
_COPIES = 1e-14
# The first check, which can only warn, compares this many columns.
_COLUMNS = 128
# A refusal rests on this many rows for each 1 / alpha. A group of alpha n rows then gets less than
# the second part of its share with probability below 1e-7.
_CONFIRMED, _SHARE = 64, 0.25


def check_range(array: np.ndarray, name: str) -> None:
    """Refuse an argument other than data if float32 cannot hold it."""
    sizes = np.abs(array)
    if (np.isfinite(sizes) & (sizes > _LARGEST)).any() or 0 < sizes.max() < _SMALLEST:
        raise ValueError(
            f"{name} has values beyond the range of float32. {_REMEDY.format(name=name)}"
        )


def _rounding(rows: np.ndarray) -> np.ndarray:
    cast = rows.astype(np.float32).astype(rows.dtype)
    return rows - np.where(np.abs(cast) < np.finfo(np.float32).tiny, 0, cast)  # XLA flushes these.


def _is_blurred(row: np.ndarray, sample: np.ndarray) -> bool:
    """A large constant, such as a missing-value code, rounds alike in both and blurs nothing."""
    if len(sample) < 2:
        return False
    gaps, rank = np.abs(sample - row).max(-1), min(_NEIGHBOUR, len(sample) - 1)
    neighbour = np.argpartition(gaps, rank)[rank]
    error = np.hypot.reduce(np.abs(_rounding(row) - _rounding(sample[neighbour])))
    return error > _BLUR * gaps[neighbour]


def _draw(n: int, count: float, seed: int, shares: Any, replace: bool = False) -> np.ndarray:
    """The places of some of n rows, which are drawn by their `shares` if they have any."""
    most = n if shares is None else math.inf if replace else np.count_nonzero(shares)
    size = int(min(math.ceil(count), most))
    return np.random.default_rng(seed).choice(n, size, replace=replace, p=shares)


def _has_a_sharp_group(
    X: np.ndarray, sample: np.ndarray, alpha: float, seed: int, shares: Any
) -> bool:
    places, sharp = _draw(len(X), _CONFIRMED / alpha, seed, shares, replace=shares is not None), 0
    for place in places:
        row = X[place : place + 1][0].astype(np.float64)
        sharp += np.abs(row).max() <= _LARGEST and not _is_blurred(row, sample)
        if sharp >= _SHARE * alpha * len(places):
            return True
    return False


def check_resolution(X: np.ndarray, name: str, alpha: float, weights: Any = None) -> None:
    """Warn if float32 ruins enough rows to be a group. Refuse only if it leaves no group sharp."""
    check_count(weights, len(X))
    shares = normalised(weights, np.float64) / len(X) if is_on_host(weights) else None
    count = min(_SAMPLED / alpha + _FEWEST_ROWS, _MOST_ROWS)
    check_rows_fit((min(math.ceil(count), len(X)), X.shape[1]), np.dtype(np.float64))
    drawn = X[_draw(len(X), count, 0, shares)].astype(np.float64)
    sizes = np.abs(drawn).max(-1)
    beyond, sample = (np.isfinite(sizes) & (sizes > _LARGEST)).sum(), drawn[sizes <= _LARGEST]
    rounding = np.abs(_rounding(sample)).sum(0)
    # The columns that round worst, and an even choice of all.
    columns = np.union1d(
        np.argsort(-rounding)[: _COLUMNS // 2], np.linspace(0, X.shape[1] - 1, _COLUMNS, dtype=int)
    )
    narrow = sample[:, columns]
    blurred = sum(_is_blurred(row, narrow) for row in narrow) if rounding.any() else 0
    if beyond + blurred < _SHARE * alpha * len(drawn):
        return
    damage = {
        f"cannot hold about {beyond / len(drawn):.0%} of the rows of {name}": beyond,
        f"cannot resolve the spread of about {blurred / len(drawn):.0%} of the rows of {name}": blurred,
    }
    found = "float32 " + ", and ".join(text for text, rows in damage.items() if rows)
    # The data seed this draw, so that whoever orders the rows cannot know which are checked.
    if not _has_a_sharp_group(X, sample, alpha, zlib.crc32(drawn.tobytes()), shares):
        raise ValueError(f"{found}, which leaves too few for alpha. {_REMEDY.format(name=name)}")
    warn(
        f"{found}. They are set aside or blurred, so the answer holds only if the honest rows are"
        f" among the others. {_REMEDY.format(name=name)}"
    )


def check_list(means: np.ndarray, radius: np.ndarray) -> None:
    """Refuse to use, in float32, a list from 64-bit mode whose entries that would blur."""
    if (np.abs(means) <= _LARGEST).all():
        moves = np.hypot.reduce(np.abs(_rounding(means)), axis=1)
        # Copies round alike, so they only have to stay apart from the other entries.
        gaps = np.array(
            [np.sort(np.abs(means - mean).max(-1))[1:2].sum() or np.inf for mean in means]
        )
        copies = radius <= _COPIES * np.abs(means).max(-1)
        if (moves <= _BLUR * np.where(copies, gaps, radius)).all():
            return
    raise ValueError(
        "candidates was found in 64-bit mode, and float32 cannot resolve its entries."
        f" {_REMEDY.format(name='X')} After a shift, decode again."
    )
