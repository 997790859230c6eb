"""The one way in which an algorithm reads X: draw a sample, fit to it, and pass once over all rows.

`output_list`, `robust_mean` and `certify` each supply a `fit` and a `Fold`. They are given padded rows,
in which the padding looks like any other unusable row, and they get n as a value. So their programs
do not depend on n, and they never learn where X is held.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jldme._config import Config
from jldme._driver.padding import cut, padded_size
from jldme._driver.programs import compiled, compiled_briefly, is_direct
from jldme._driver.streamed import loaded, padded_weights, streamed, with_weights
from jldme._driver.transforms import in_one_program
from jldme._internal.records import record
from jldme._numerics import divide
from jldme._random import quick_split, quick_uniform
from jldme._rows.interface import DeviceRows, Rows

T = TypeVar("T")

# The length of a long block, in samples. See `Fold.long_blocks`.
_SAMPLES_IN_A_BLOCK = 16
# To be drawn from, weighted rows stand for so many copies in all. That is half of what 32 bits count.
_COPIES = 2**30


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sampling:
    """What samples an algorithm needs.

    Attributes:
        wanted: The number of rows in each. If X has no more, or this is `None`, each is all of X.
        work: The values of work that a row stands for, which sets how much padding is worth a
            compilation. With `None` there is no padding.
        count: The number of independent samples.
        round_up: Whether to draw more rows than are wanted, so that similar sizes share programs.
    """

    wanted: int | None
    work: int | None
    count: int = 1
    round_up: bool = False

    def size(self, X: Rows) -> int:
        """The number of rows in a sample of X, padding included."""
        if X.matrix_free or self.work is None:
            return len(X)
        whole = padded_size(len(X), self.work)
        if self.wanted is None:
            return whole
        return min(padded_size(self.wanted, self.work) if self.round_up else self.wanted, whole)


@record
class Sample:
    """Some `rows`, their `places` in X, which are -1 for padding, and the number `n` of rows of X.

    If X has weights so has the sample, and they add up to the number of rows that were drawn.
    """

    rows: Any
    places: Array
    n: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Fold:
    """A pass over all rows. Its functions are compiled, so they must not be closures.

    Attributes:
        given: The arrays that the pass needs from the fit. Each function gets them last.
        begin: `begin(key, number of blocks, zero, *given)` gives the first totals. The zero has the type
            of `weight_of` for these rows.
        add_block: `add_block(totals, block, count, *given)` gives the next totals, and a pytree of
            values for each row. Only `count` rows of the block are not padding.
        end: `end(totals, n, *given)` gives the result. Without it, that is the last totals.
        long_blocks: Whether blocks should be long. That is for passes that bound an eigenvalue in each
            block and add up the bounds, which is loose if a block has few rows for its dimension.
    """

    given: tuple
    begin: Callable[..., Any]
    add_block: Callable[..., tuple[Any, Any]]
    end: Callable[..., Any] | None = None
    long_blocks: bool = False


def sample_fit_pass(
    key: Array,
    X: Rows,
    fit: Callable[..., tuple[T, Fold | None]],
    *,
    sampling: Sampling,
    dtype: Any,
    config: Config,
) -> tuple[T, Any, Any]:
    """Draw the samples, call `fit(key, *samples)`, and run the pass that it asks for, if any.

    Returns what `fit` found, the result of the pass, and its `(n,)` values for the rows.
    """
    *sample_keys, fit_key, pass_key = _split(key, count=sampling.count + 2)
    found, fold = fit(fit_key, *(draw_sample(own, X, sampling, dtype) for own in sample_keys))
    if fold is None:
        return found, None, None
    return found, *one_pass(pass_key, X, fold, size=sampling.size(X), dtype=dtype, config=config)


@compiled_briefly
def _split(key: Array, *, count: int) -> tuple[Array, ...]:
    return tuple(jax.random.split(key, count))


def sample_places(key: Array, n: Array, size: int) -> Array:
    """A stratified sample: one row from each of `size` equal runs of the n rows; or all, and then -1.

    Every row is drawn `size / n` times on average and the draws are independent, so Chernoff's
    bound holds for the number of honest rows however the adversary orders them.
    """
    i = jnp.arange(size, dtype=jnp.int32)
    # This is `floor((i + offset) n / size)`. Whole and fractional parts are kept apart, since a float32
    # cannot number 2^24 rows.
    whole, part = n // size, (n % size).astype(jnp.float32) / size
    offset = quick_uniform(key, (size,), jnp.float32)
    rest = (i.astype(jnp.float32) + offset) * part + offset * whole.astype(jnp.float32)
    drawn = jnp.minimum(i * whole + rest.astype(jnp.int32), n - 1)
    return jnp.where(n > size, drawn, jnp.where(i < n, i, -1))


def weighted_places(key: Array, weights: Array, size: int) -> tuple[Array, Array]:
    """The same, with rows drawn in proportion to their weights, and how often each was drawn.

    Running sums of floats would lose the light rows. So each row stands for a whole number of copies,
    rounded at random, and the copies are sampled. A place that repeats the one before it gets a 0.
    """
    rounding_key, sample_key = quick_split(key, 2)
    offsets = quick_uniform(rounding_key, weights.shape, weights.dtype)
    copies = (weights * divide(_COPIES, weights.sum()) + offsets).astype(jnp.int32)
    ends = jnp.cumsum(jnp.where(weights > 0, copies, 0), dtype=jnp.int32)
    drawn = jnp.sort(sample_places(sample_key, ends[-1], size))
    places = jnp.searchsorted(ends, drawn, side="right").astype(jnp.int32)
    repeats = jnp.searchsorted(places, places, side="right") - jnp.arange(size, dtype=jnp.int32)
    first = (jnp.diff(places, prepend=jnp.int32(-1)) > 0) & (drawn >= 0)
    return places, jnp.where(first, repeats, 0).astype(weights.dtype)


def draw_sample(key: Array, X: Rows, sampling: Sampling, dtype: Any) -> Sample:
    n, size = jax.device_put(np.int32(len(X))), sampling.size(X)
    if X.weights is None or len(X) <= size:
        places = compiled_briefly(sample_places)(key, n, size=size)
        return Sample(rows=streamed(X).sample(places, dtype), places=places, n=n)
    places, draws = compiled(weighted_places)(key, padded_weights(X), size=size)
    rows = with_weights(streamed(X).sample(places, dtype), draws)
    return Sample(rows=loaded(rows), places=places, n=n)


def one_pass(
    key: Array, X: Rows, fold: Fold, *, size: int, dtype: Any, config: Config
) -> tuple[Any, Any]:
    """The result of a pass, and its values for the rows. `size` is that of the sample before it."""
    least = size if fold.long_blocks else 1
    blocks = cut(X, wanted=_SAMPLES_IN_A_BLOCK * least, least=least, progress=config.progress)

    def step(totals: Any, block: DeviceRows, count: Any) -> tuple[Any, Any]:
        return compiled(fold.add_block)(totals, block, count, *fold.given)

    zero = np.zeros((), np.int32 if X.weights is None else dtype)
    totals = compiled_briefly(fold.begin)(key, np.int32(blocks.count), zero, *fold.given)
    totals, values = streamed(X).fold(step, totals, blocks, dtype)
    if fold.end is None:
        return totals, values
    return compiled_briefly(fold.end)(totals, np.int32(len(X)), *fold.given), values


def map_blocks(
    function: Callable[[Any, DeviceRows], Array], given: Any, X: Rows, *, dtype: Any, config: Config
) -> Array:
    """`function(given, X)`, where that is one value for each row and has no derivative."""
    program = functools.partial(in_one_program, function=function, lockstep=config.vectorize)
    if not is_direct(given, X):
        return program(*lax.stop_gradient((given, X.load(dtype))))

    def step(_: None, block: DeviceRows, count: Any) -> tuple[None, Array]:
        return None, program(given, block)

    return streamed(X).fold(step, None, cut(X, progress=config.progress), dtype)[1]
