"""Few rows with many columns, in an orthonormal basis of their own span.

The basis comes from Cholesky QR: for rows A, factor `A A^T = L L^T`, and take `Q = L^-1 A`. That is one
product with A, but Q is far from orthonormal where rows are nearly dependent. So Q is tested, and the
step is repeated on Q until it passes. This is shifted Cholesky QR (Fukaya et al., 2020).

Every row is taken about its nearest origin (see `origins.py`) and scaled to length 1. So each is rounded
in proportion to its own length, and a huge hostile row does the others no harm.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jldme._candidates import Candidates
from jldme._internal import loops
from jldme._internal.records import put, record
from jldme._numerics import as_scale, gaussian, matmul, norm, total, unusable
from jldme._random import scrambled
from jldme._reductions import origins
from jldme._rows.dense import Dense
from jldme._search.plan import Plan
from jldme._status import Status, first_failure
from jldme.linalg._factor import shifted_cholesky, triangular_solve

# Narrower rows would be no quicker to search, and would each need a program of their own.
_NARROWEST = 64
# The basis must save this factor in columns to be worth finding.
_SAVING = 4
# It costs n^2 d, and the search about this many times n d for each unit of budget.
_SEARCH_COST = 200
# The Gram matrix is computed in so many panels of rows, of at most so many rows each.
_PANELS, _WIDEST_PANEL = 8, 256
# Each row gets a column of its own, with an entry of so many epsilons. That bounds the condition number
# even of dependent rows, and moves no row by more than 3e-5 of its length in float32.
_OWN_COLUMN = 256
# The basis is tested on so many Gaussian vectors, and may move them by this on average. One that
# changes a squared length by ten times as much passes with chance 1e-7.
_TRIALS, _DISTORTION = 8, 5e-3
# Dependent rows take about three steps, and no known input takes more than five.
_MOST_STEPS = 8


@record
class Span:
    """An orthonormal basis `Q = lower^-1 @ vectors`, which is never written out.

    Attributes:
        coordinates: `(m, m)`, those of the scaled rows in that basis.
        panels: The m vectors of length `d + m`, in equal panels. At first they are the scaled rows,
            with their own columns.
        lower: `(m, m)`, the Cholesky factor of their Gram matrix.
        orthonormal: Whether the basis has passed its test.
        steps: The number of factorisations so far.
    """

    coordinates: Array
    panels: Array
    lower: Array
    orthonormal: Array
    steps: Array


@record
class Frame:
    """The way back from coordinates.

    Attributes:
        span: The basis.
        tree: The origins.
        places: Which rows those are.
        points: Their coordinates.
        blurred: Whether rounding has put the bound in doubt.
    """

    span: Span
    tree: origins.Origins
    places: Array
    points: Array
    blurred: Array


def width_for(n: int, room: int, plan: Plan) -> int | None:
    """The number of columns for the span of n rows, or of up to `room`; `None` if it would not pay."""
    width = max(room, _NARROWEST)
    pays = _SAVING * width <= plan.dim and n <= _SEARCH_COST * plan.units
    return width if plan.fast and pays else None


def _length(row: Array) -> Array:
    """`norm`, with its long sum as a product."""
    scale = as_scale(jnp.abs(row).max())
    return scale * jnp.sqrt(total(jnp.square(row * (1 / scale))))


def _first_copies(X: Array) -> Array:
    """For each row, the first that equals it. Fingerprints and largest values suggest which."""
    places, d = jnp.arange(len(X), dtype=jnp.int32), X.shape[1]
    salt = scrambled(jnp.arange(d, dtype=jnp.uint32))

    def marks(i: Array) -> tuple[Array, Array]:
        """Sums of integers wrap round, and come out the same in any order."""
        bits = lax.bitcast_convert_type(X[i].astype(jnp.float32), jnp.uint32)
        fingerprint = scrambled(jnp.where(X[i] == 0, 0, bits) ^ salt).sum(dtype=jnp.uint32)
        return fingerprint, jnp.abs(X[i]).max()

    prints, sizes = loops.map_in_batches(marks, places, d)
    first = ((prints[:, None] == prints[None]) & (sizes[:, None] == sizes[None])).argmax(-1)
    first = first.astype(jnp.int32)

    def confirmed(first: Array) -> Array:
        same = loops.map_in_batches(lambda i: (X[first[i]] == X[i]).all(), places, d)
        return jnp.where(same, first, places)

    return loops.update_if((first != places).any(), confirmed, first)


def _vectors(panels: Array) -> Array:
    return panels.reshape(-1, panels.shape[-1])


def _gram(panels: Array) -> Array:
    """The lower triangle of the vectors' Gram matrix, which is all that Cholesky reads."""
    count, size, _ = panels.shape

    def add_row(i: Array, gram: Array) -> Array:
        left = panels[i]

        def add_pair(j: Array, gram: Array) -> Array:
            return lax.dynamic_update_slice(gram, matmul(left, panels[j].T), (size * i, size * j))

        return loops.fori_loop(0 * i, i + 1, add_pair, gram)

    return loops.fori_loop(0, count, add_row, jnp.zeros((count * size,) * 2, panels.dtype))


def _points_at(coordinates: Array, lower: Array, vectors: Array) -> Array:
    """`coordinates @ Q`, for the basis `Q = lower^-1 @ vectors`."""
    return matmul(triangular_solve(lower, coordinates, lower=True), vectors)


def _is_orthonormal(trials: Array, lower: Array, vectors: Array) -> Array:
    """Whether `Q Q^T` leaves these Gaussian rows as they are."""
    products = matmul(vectors, _points_at(trials, lower, vectors).T)
    back = triangular_solve(lower, products, left_side=True, lower=True)
    return norm(norm(back.T - trials)) <= _TRIALS**0.5 * _DISTORTION


def _written_out(lower: Array, panels: Array) -> Array:
    """Q itself, by forward substitution. Going panel by panel saves a copy of all vectors."""
    count, size, _ = panels.shape
    blocks = lower.reshape(count, size, count, size)

    def substitute(i: Array, panels: Array) -> Array:
        def subtract(j: Array, rest: Array) -> Array:
            return rest - matmul(blocks[i, :, j], panels[j])

        rest = loops.fori_loop(0 * i, i, subtract, panels[i])
        return put(panels, i, triangular_solve(blocks[i, :, i], rest, left_side=True, lower=True))

    return loops.fori_loop(0, count, substitute, panels)


def _factorised(key: Array, rows: Array, distinct: Array) -> Span:
    """The span of rows of length 1. Those that are not `distinct` are zero."""
    n, dtype = len(rows), rows.dtype
    size = min(1 << ((n - 1) // _PANELS).bit_length(), _WIDEST_PANEL)
    spare = -n % size
    # A zero row becomes a unit vector, which is orthogonal to all others.
    own = jnp.where(jnp.pad(distinct, (0, spare)), _OWN_COLUMN * jnp.finfo(dtype).eps, 1)
    vectors = jnp.hstack([jnp.pad(rows, ((0, spare), (0, 0))), jnp.diag(own.astype(dtype))])
    trials = gaussian(key, (_MOST_STEPS, _TRIALS, n + spare), dtype)

    def step(last: Span) -> Span:
        repeated = last.steps > 0
        panels = loops.update_if(repeated, _written_out, last.panels, last.lower)
        lower = shifted_cholesky(_gram(panels))
        return Span(
            coordinates=loops.update_if(repeated, matmul, lower, last.coordinates),
            panels=panels,
            lower=lower,
            orthonormal=_is_orthonormal(trials[last.steps], lower, _vectors(panels)),
            steps=last.steps + 1,
        )

    blank = jnp.zeros((n + spare,) * 2, dtype)
    start = Span(
        coordinates=blank,
        panels=vectors.reshape(-1, size, vectors.shape[1]),
        lower=blank,
        orthonormal=jnp.array(False),
        steps=jnp.int32(0),
    )
    return loops.while_loop(lambda s: ~s.orthonormal & (s.steps < _MOST_STEPS), step, start)


def _choose_origins(
    key: Array, given: Dense, units: int
) -> tuple[origins.Balls, origins.Origins, Array]:
    """The balls, the tree of origins, and which rows those are."""
    X, usable = given.values, given.usable

    def distances(point: Array) -> Array:
        # In batches, the differences are never stored whole.
        lengths = loops.map_in_batches(
            lambda i: _length(X[i] - point), jnp.arange(len(X), dtype=jnp.int32), len(point)
        )
        return jnp.where(usable, lengths, jnp.inf)

    # Taking off the shortest row at most doubles another, and removes what all have in common.
    root = distances(jnp.zeros_like(X[0])).argmin().astype(jnp.int32)
    probes, lengths = origins.draw_rows(key, given, units), distances(X[root])
    rows = jnp.where(usable[:, None], (X - X[root][None]) / as_scale(lengths)[:, None], 0)

    def from_probe(j: Array) -> Array:
        return distances(X[probes[j]])

    balls = origins.find_balls(
        given, probes, (rows[probes], rows), lengths, from_probe, units=units
    )
    tree = origins.choose_origins(balls, lengths, from_probe, most=len(probes))
    return balls, tree, probes[tree.source].at[0].set(root)


def factor(key: Array, given: Dense, *, width: int, units: int) -> tuple[Array, Frame, Array]:
    """A new key, the frame, and the coordinates. Unusable rows stay unusable, and copies exact."""
    X, n, (key, probe_key, test_key) = given.values, len(given), jax.random.split(key, 3)
    balls, tree, places = _choose_origins(probe_key, given, units)
    numbers = jnp.arange(len(places), dtype=jnp.int32)
    in_tree = jnp.where((numbers > 0) & (numbers < tree.count), places, n)
    usable, about, lengths = tree.distances < jnp.inf, places[tree.labels], tree.distances
    first = _first_copies(X)
    own = usable & (lengths > 0)

    # An origin has no offset from itself. So its row holds the edge to it, and those rows come first.
    edge_lengths = loops.fori_loop(
        jnp.int32(1),
        tree.count,
        lambda i, known: known.at[i].set(_length(X[places[i]] - X[places[tree.parent[i]]])),
        jnp.zeros(len(places), X.dtype),
    )
    about = about.at[in_tree].set(places[tree.parent], mode="drop")
    scales = as_scale(lengths.at[in_tree].set(edge_lengths, mode="drop"))[:, None]
    distinct = (own & (first == jnp.arange(n, dtype=jnp.int32))).at[in_tree].set(True, mode="drop")
    order = jnp.argsort(jnp.full(n, n + 1, jnp.int32).at[in_tree].set(numbers, mode="drop"))
    rows = jnp.where(distinct[order, None], (X[order] - X[about[order]]) / scales[order], 0)
    span = _factorised(test_key, rows, distinct[order])

    spare = (0, 0), (0, width - len(span.coordinates))
    steps = jnp.pad(scales * span.coordinates[jnp.argsort(order)], spare)
    edges = jnp.where(in_tree[:, None] < n, steps[places], 0)
    offsets, points = jnp.where(own[:, None], steps[first], 0), origins.positions(tree, edges)
    blurred = origins.is_blurred(balls, tree, points, edges, offsets[balls.probes])
    blurred |= ~span.orthonormal
    frame = Frame(span=span, tree=tree, places=places, points=points, blurred=blurred)
    coordinates = points[tree.labels[first]] + offsets
    return key, frame, jnp.where(usable[:, None], coordinates, unusable(X.dtype))


def lift(frame: Frame, X: Array, coordinates: Array) -> tuple[Array, Array]:
    """The points with these coordinates, and how far rounding may have moved each."""
    span, home = frame.span, origins.nearest_origins(frame.tree, frame.points, coordinates)
    coordinates = coordinates - frame.points[home]
    scales = as_scale(jnp.abs(coordinates).max(-1, keepdims=True))
    scaled = coordinates[:, : len(span.lower)] / scales
    offsets = scales * _points_at(scaled, span.lower, _vectors(span.panels))[:, : X.shape[1]]
    return origins.from_origin(X[frame.places[home]], offsets)


def lift_list(frame: Frame, X: Array, found: Candidates) -> Candidates:
    """A list that was found in the span, in the columns of X."""
    means, rounding = lift(frame, X, found.means)
    # Exact copies have no spread, and must still be within reach.
    reach = jnp.where(found.reach > 0, found.reach + rounding, found.reach)
    return dataclasses.replace(
        found,
        means=jnp.where(found.valid[:, None], means, means[:1]),
        reach=jnp.where(found.valid, reach, reach[0]),
        status=with_blur(frame, found.status),
    )


def with_blur(frame: Frame, status: Array) -> Array:
    """The status of a result that was found in the span."""
    return first_failure((status != Status.SUCCESS, status), (frame.blurred, Status.BLURRED))
