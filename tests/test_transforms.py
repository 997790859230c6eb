import gc
import re
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jldme
from jldme import Config, Status
from jldme._driver import programs


def lowered(shape, platform="cpu", **options):
    program = jax.jit(lambda key, X: jldme.output_list(key, X, 0.1, **options).means)
    arguments = jax.random.key(0), jax.ShapeDtypeStruct(shape, jnp.float32)
    return program.trace(*arguments).lower(lowering_platforms=(platform,)).as_text()


def test_same_key_same_bits(data, found):
    again = jldme.output_list(jax.random.PRNGKey(0), data.X, data.alpha)
    chex.assert_trees_all_equal(again, found)


@pytest.mark.slow
def test_jit_changes_a_list_about_as_seldom_as_one_ulp_of_the_data_does():
    """A list differs if it has an entry that the other lacks. Either cause does that to about 1%."""

    def direct(key, X):
        return jldme.output_list(key, X, 0.1).means

    def differ(first, second):
        gaps = np.linalg.norm(np.asarray(first)[:, None] - np.asarray(second)[None], axis=-1)
        return max(gaps.min(0).max(), gaps.min(1).max()) > 0.01

    jitted, by_jit, by_ulp = jax.jit(direct), 0, 0
    for seed, attack in enumerate(["close_mixture", "camouflage", "inner_shell"] * 20):
        key = jax.random.key(seed)
        X = jldme.datasets.contaminated(seed, 2000, 16, 0.1, attack=attack).X
        means = direct(key, X)
        by_jit += differ(means, jitted(key, X))
        by_ulp += differ(means, direct(key, np.nextafter(X, np.float32(np.inf))))
    assert by_jit <= by_ulp + 4 and by_ulp <= 6


def test_a_second_call_does_not_compile(key, data, found, caplog):
    jldme.output_list(key, data.X, 0.1)
    X, other = data.X[::-1], jax.random.key(1)
    with jax.log_compiles():
        jldme.output_list(other, X, 0.101)
    assert "Compiling" not in caplog.text


def test_traced_alphas_and_bad_members(key, data):
    @jax.jit
    @chex.assert_max_traces(n=1)
    def sweep(keys, Xs, alphas):
        return jax.vmap(jldme.output_list)(keys, Xs, alphas)

    alphas = jnp.array([0.1, 0.05, -1, jnp.nan, 0.049, 0.1])
    Xs = np.stack([data.X] * 5 + [data.X * np.nan])
    for seed in range(2):
        lists = jax.device_get(sweep(jax.random.split(jax.random.key(seed), 6), Xs, alphas))
        failures = [
            Status.BAD_ALPHA,
            Status.BAD_ALPHA,
            Status.ALPHA_BELOW_FLOOR,
            Status.TOO_FEW_ROWS,
        ]
        assert list(lists.status) == [0, 0, *failures]
        assert max(map(data.error, lists.means[:2])) <= 0.05
        assert not lists.size[2:].any() and np.isnan(lists.means[2:]).all()
    assert jldme.pool(lists).status == Status.SUCCESS


@pytest.mark.slow
def test_lockstep_vmap_and_progress(key, data, capfd):
    config = Config(vectorize=True, progress=True)
    lists = jax.vmap(lambda k: jldme.output_list(k, data.X, 0.1, config=config))(
        jax.random.split(key)
    )
    assert max(map(data.error, lists.means)) <= 0.05
    jax.effects_barrier()
    assert "] 100%" in capfd.readouterr().err


def test_progress_cannot_be_exported_and_says_so():
    program = jax.jit(lambda key, X: jldme.output_list(key, X, 0.5, config=Config(progress=True)))
    with pytest.raises(ValueError, match="progress=False"):
        jax.export.export(program)(jax.random.PRNGKey(0), np.ones((9, 2), "f4"))


def test_a_long_search_comes_back_to_python_and_gives_the_same_bits(key, data, found, monkeypatch):
    """Ctrl-C cannot stop a program that has started."""
    waits, wait = [], jax.block_until_ready
    monkeypatch.setattr(jax, "block_until_ready", lambda x: waits.append(x) or wait(x))
    monkeypatch.setattr(programs, "_CHUNK", 3 * data.X.size)
    chex.assert_trees_all_equal(jldme.output_list(key, data.X, 0.1), found)
    states = [state for state in waits if isinstance(getattr(state, "q", None), jax.Array)]
    # The 160 probes get their first bounds in four programs, and only then do the rounds begin.
    assert [int((state.probes.bounds > 0).sum()) for state in states[:3]] == [40, 80, 120]
    assert [int(state.q) for state in states[:7]] == [0, 0, 0, 3, 6, 9, 12]


def test_vmap_does_not_copy_the_data(key):
    batch = jax.vmap(lambda k, X: jldme.output_list(k, X, 0.1), in_axes=(0, None))
    text = jax.jit(batch).lower(jax.random.split(key, 7), jnp.ones((2000, 16))).as_text()
    assert "<2000x16x" in text and "<7x2000x16x" not in text


@pytest.mark.parametrize(
    ("platform", "vectorize", "lockstep"),
    [("cpu", None, False), ("cuda", None, True), ("tpu", None, True), ("cuda", False, False)],
)
def test_lockstep_is_the_default_on_accelerators(key, platform, vectorize, lockstep):
    def member(key, X):
        return jldme.output_list(key, X, 0.5, config=Config(vectorize=vectorize)).means

    traced = jax.jit(jax.vmap(member, (0, None))).trace(jax.random.split(key, 7), np.ones((999, 3)))
    # Only in lockstep do the members' samples of 500 rows exist side by side.
    assert ("7x500x3xf32" in traced.lower(lowering_platforms=(platform,)).as_text()) == lockstep


@pytest.mark.slow
def test_debugging_modes(key):
    data = jldme.datasets.contaminated(0, 3000, 96, 0.2)
    with jax.debug_nans(True):
        assert data.error(jldme.output_list(key, data.X, 0.2).means) <= 0.05
    # The check collects garbage after every inner trace. This spares it the objects of earlier tests.
    gc.freeze()
    try:
        with jax.checking_leaks():
            jax.eval_shape(lambda X: jldme.output_list(key, X, 0.3), data.X)
    finally:
        gc.unfreeze()


def test_derivatives_are_refused_unless_stopped(key, data):
    def loss(X, stop):
        return (jldme.output_list(key, stop(X), 0.1).means[0] * X[0]).sum()

    with pytest.raises(TypeError, match="stop_gradient"):
        jax.eval_shape(jax.grad(lambda X: loss(X, lambda X: X)), data.X)
    assert (
        jax.eval_shape(jax.grad(lambda X: loss(X, jax.lax.stop_gradient)), data.X).shape
        == data.X.shape
    )


def test_the_dimension_chooses_the_kernel():
    assert "tensor<37x37xf32>" in lowered((5000, 37))
    free = lowered((5000, 101))
    assert "101x101x" not in free
    assert "tensor<101x24xf32>" in free  # The sketch: rank 20, and four spare columns.


@pytest.mark.parametrize(("platform", "d"), [("cuda", 37), ("cuda", 101), ("tpu", 101)])
def test_lowers_for_accelerators_with_explicit_precision(platform, d):
    text = lowered((5000, d), platform)
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert "callback" not in text
    assert products and all("[HIGHEST, HIGHEST]" in line for line in products)


def test_import_is_light_and_changes_no_setting():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jldme;"
        "assert not {'sklearn', 'matplotlib'} & set(sys.modules);"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0
