"""Padding, the cache of programs, blocks, files, and rows in their own span."""

import contextlib
import os
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import jldme
from jldme import Config, Status
from jldme._driver import programs
from jldme._driver.padding import cut
from jldme._driver.streamed import Streamed
from jldme._reductions.span import factor, lift
from jldme._rows.dense import Dense
from jldme.sklearn import ListDecoder

HEAVY = ("_set_up", "_output_list", "_summarise", "_lloyd", "_choose", "cover")


@contextlib.contextmanager
def compilations(caplog):
    names = []
    caplog.clear()
    with jax.log_compiles():
        yield names
    names += [text for text in caplog.messages if text.startswith("Compiling")]


def two_groups(n, d=4):
    """Every third row is in the lighter one."""
    X = np.random.default_rng(n).standard_normal((n, d), np.float32)
    return X + np.float32(50) * (np.arange(n) % 3 == 0)[:, None]


@pytest.mark.slow
def test_new_sizes_compile_nothing(caplog):
    def use(n):
        model = ListDecoder(0.3, random_state=0).fit(two_groups(n))
        assert model.predict(two_groups(n // 20)).shape == (n // 20,)
        assert jldme.select(model.candidates_, two_groups(n // 20)) >= 0

    with compilations(caplog) as first:
        use(100)
    assert sum("_output_list" in name for name in first) == 1
    with compilations(caplog) as later:
        for n in range(101, 160):
            use(n)
    assert later == []


@pytest.mark.slow
def test_the_search_does_not_depend_on_n(key, caplog):
    jldme.output_list(key, two_groups(700), 0.3)
    with compilations(caplog) as names:
        for n in (701, 1500, 1501, 9000):
            jldme.output_list(key, jnp.asarray(two_groups(n)), 0.3)
    assert names and not [name for name in names if any(part in name for part in HEAVY)]


@pytest.mark.parametrize("n", [349, 350, 351, 699, 700, 701, 1023, 1024, 1025])
def test_padding_never_counts(key, n):
    X = two_groups(n)
    found = jax.device_get(jldme.output_list(key, X, 0.3))
    counts = np.sort(found.weight[found.is_group]) * n
    np.testing.assert_allclose(counts, [len(X[::3]), n - len(X[::3])], atol=2.01)
    np.testing.assert_allclose(counts, counts.round(), atol=1e-3)
    needed = int(np.ceil(0.3 * n - 1e-6))
    X[needed:] = np.nan
    assert jldme.output_list(key, X, 0.3).status == Status.SUCCESS
    X[0] = np.nan
    with pytest.raises(ValueError, match="usable rows"):
        jldme.output_list(key, X, 0.3)


@pytest.mark.slow
def test_a_direct_call_agrees_with_jit(key):
    """These rows are sampled and padded. `test_modes.py` compares the two where all are drawn."""

    def call(key, X):
        return jldme.output_list(key, X, 0.3)

    X = two_groups(1500)
    direct, jitted = (dict(vars(f(key, X))) for f in (call, jax.jit(call)))
    # A reach includes its cell's last move, so it shows where rounding tipped a choice of the search.
    np.testing.assert_allclose(direct.pop("reach"), jitted.pop("reach"), rtol=0.05)
    chex.assert_trees_all_close(direct, jitted, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_old_programs_are_let_go_and_the_users_are_kept(caplog):
    def mappings():
        if not os.path.exists("/proc/self/maps"):
            return 0
        with open("/proc/self/maps") as lines:
            return sum(1 for _ in lines)

    own, counts = jax.jit(lambda x: x + 1), []
    own(1.0)
    for n in range(1, programs.MOST_PROGRAMS + 40):
        jldme.linalg.joint_projection(np.ones(n), np.eye(2), 1)
        counts.append(mappings())
    assert programs._program.cache_info().currsize == programs.MOST_PROGRAMS
    assert counts[-1] <= counts[-30] + 30
    with compilations(caplog) as names:
        own(1.0)
    assert names == []


@pytest.mark.slow
def test_a_second_process_finds_every_program_on_disk(tmp_path):
    page = (Path(__file__).parents[1] / "docs" / "transformations.md").read_text()
    settings = "\n".join(line for line in page.splitlines() if line.startswith("jax.config"))
    code = f"""
import jax, jldme, numpy as np
{settings}
jax.monitoring.register_event_listener(lambda name, **_: print(name))
jldme.output_list(jax.random.key(0), np.eye(8, dtype="f4"), 0.5)
"""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "true"}
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", code], text=True, env=environment, cwd=tmp_path, timeout=300
        )
        for _ in range(2)
    )
    assert second.count("cache_hits") >= first.count("cache_misses") >= 5
    assert "cache_misses" not in second


def test_blocks_hold_every_row_once_and_little_padding():
    rng = np.random.default_rng(0)
    for n, d in zip(rng.integers(300_000, 10**6, 30), rng.integers(1, 2000, 30), strict=True):
        blocks = cut(Streamed(values=jax.ShapeDtypeStruct((int(n), int(d)), "f4")))
        np.testing.assert_array_equal(np.sort(np.hstack(list(blocks.places(n)))), np.arange(n))
        assert n <= blocks.count * blocks.size <= max(1.26 * n, min(2 * n, 2**23 / d))


@pytest.mark.slow
def test_a_file_is_streamed_and_counted_exactly(key, tmp_path, capfd):
    n, light = 2**24 + 2**21, 2**20
    X = np.lib.format.open_memmap(tmp_path / "rows.npy", "w+", np.float16, (n, 1))
    X[:, 0] = np.resize(np.float16([-1, 0, 0, 1]) / 8, n)
    X[:light] += 100
    X, config = np.load(tmp_path / "rows.npy", mmap_mode="r"), Config(progress=True)
    found = jax.device_get(jldme.output_list(key, X, 0.05, config=config))
    side = found.means[:, 0] > 50
    weights = [found.weight[found.is_group & (side == far)].sum() for far in (True, False)]
    np.testing.assert_allclose(weights, [light / n, 1 - light / n], rtol=1e-5)
    labels = np.asarray(jldme.assign(found, X[: 2 * light], config=config))
    np.testing.assert_array_equal(side[labels], np.arange(2 * light) < light)
    assert capfd.readouterr().err.count("jldme pass") > 50


spanned = jax.jit(lambda key, X: factor(key, Dense(values=X), width=64, units=4)[1:])
lifted = jax.jit(lift)


@pytest.mark.parametrize("dependent", [False, True])
def test_the_span_keeps_distances_beside_hostile_rows(key, dependent):
    X = np.random.default_rng(0).standard_normal((45, 300), np.float32) + 100
    X[3], X[7, 0], X[20], X[21] = 1e30 * X[3], np.nan, X[19], 1e30 * X[22]
    X[5] = 2 * X[3] if dependent else X[5]
    frame, rows = spanned(key, X)
    assert frame.span.orthonormal and (frame.span.steps > 1) == dependent
    usable, plain = np.isfinite(X).all(1), np.abs(X).max(1) < 1e3
    np.testing.assert_allclose(lifted(frame, X, rows[usable])[0], X[usable], rtol=1e-4)
    np.testing.assert_array_equal(rows[20], rows[19])
    ours, theirs = (np.linalg.norm(Z[:, None] - Z[None], axis=-1) for Z in (rows[plain], X[plain]))
    np.testing.assert_allclose(ours, theirs, atol=1e-3)


def test_the_span_finds_all_copies_among_rows_of_zeros_and_ones(key):
    """Such rows have equal scales and few digits, so a weak fingerprint would confuse them."""
    rng = np.random.default_rng(0)
    X = np.float32(rng.random((30, 1000)) < 0.5)[np.arange(60) % 30]
    frame, rows = jax.device_get(spanned(key, X))
    assert frame.span.steps == 1
    np.testing.assert_array_equal(rows[:30], rows[30:])


def test_the_span_keeps_a_far_group_however_its_gram_matrix_cancels():
    """One row draws the origin away. The group's whole spectrum must survive, in one step or more."""
    rng, repeated = np.random.default_rng(0), set()
    for seed, far in enumerate(np.geomspace(1, 1e4, 40)):
        X = np.float32(rng.standard_normal((45, 300)) + far * (np.arange(45) > 0)[:, None])
        frame, rows = jax.device_get(spanned(jax.random.key(seed), X))
        groups = (np.float64(Z[1:]) - np.float64(Z[1:]).mean(0) for Z in (rows, X))
        ours, theirs = (np.linalg.svd(Z, compute_uv=False)[:43] for Z in groups)
        np.testing.assert_allclose(ours, theirs, rtol=0.01)
        repeated.add(bool(frame.span.steps > 1))
    assert repeated == {False, True}


@pytest.mark.parametrize("rank", [1, 3, 44])
@pytest.mark.parametrize("noise", [0, 1e-6, 1e-4, 1e-2])
def test_the_span_keeps_the_distances_of_dependent_rows(rank, noise):
    """Whole numbers cancel exactly, and singular values that fall smoothly leave no gap to shift by."""
    for seed in range(4):
        rng = np.random.default_rng(seed)
        left, right = rng.integers(-9, 9, (45, rank)), rng.integers(-9, 9, (rank, 300))
        scales = np.geomspace(1, 1e-7 if seed % 2 else 1, rank)
        X = np.float32(left * scales @ right + noise * rng.standard_normal((45, 300)))
        frame, rows = jax.device_get(spanned(jax.random.key(seed), X))
        assert not frame.blurred and frame.span.steps <= 5
        size = np.linalg.norm(X, axis=1).max()
        np.testing.assert_allclose(pdist(rows), pdist(X), rtol=0.01, atol=2e-4 * size)
        np.testing.assert_allclose(lifted(frame, X, rows)[0], X, atol=1e-5 * size)


def test_few_rows_of_many_columns(key):
    rng = np.random.default_rng(0)
    X = np.float32(np.repeat(3 * rng.standard_normal((5, 5000)), 10, 0))
    X += rng.standard_normal(X.shape, np.float32)
    X[10, 0], X[20] = np.inf, 1e30
    found = jldme.output_list(key, X, 0.2)
    labels = np.asarray(jldme.assign(found, X))
    assert (labels[:10] == labels[0]).all() and labels[0] not in labels[10:]
    # The basis rounds by tens of epsilons of the row's length, all of which may fall on one column.
    rounding = 32 * np.finfo("f4").eps * np.linalg.norm(X[0])
    np.testing.assert_allclose(found.means[labels[0]], X[:10].mean(0), atol=rounding)


@pytest.mark.parametrize(
    ("shape", "most"), [((20, 1_000_000), 3), ((4000, 16_000), 3), ((4_000_000, 64), 0.3)]
)
@pytest.mark.slow
def test_scratch_memory(key, shape, most):
    program = jax.jit(lambda key, X: jldme.output_list(key, X, 0.25))
    # The suite's quick preset takes more memory than a user's compiler does.
    quick = "opt_preset" in os.environ["XLA_FLAGS"]
    options = {"xla_cpu_opt_preset": "CPU_OPT_PRESET_DEFAULT"} if quick else None
    executable = program.lower(key, jax.ShapeDtypeStruct(shape, jnp.float32)).compile(options)
    assert executable.memory_analysis().temp_size_in_bytes <= most * 4 * shape[0] * shape[1]


def test_a_tiny_alpha_says_what_it_costs(key):
    with pytest.warns(RuntimeWarning, match="20,000 slots"):
        found = jax.eval_shape(lambda X: jldme.output_list(key, X, 1e-4), np.ones((10**5, 2), "f4"))
    assert found.means.shape == (20_000, 2)
