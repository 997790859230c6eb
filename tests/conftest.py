"""Shared data. Each new shape costs a compilation, so the tests reuse a few."""

import functools
import gc
import os
import subprocess
import sys

os.environ.setdefault("MPLBACKEND", "Agg")
# Each worker has one core, on which the threads of BLAS and OpenMP would only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Lowering would record the whole stack of pytest for each operation.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# Compiling is most of the suite's time. Direct calls set their own options over these.
QUICK = (
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
    " --xla_cpu_parallel_codegen_split_count=1"
)
# These save two thirds more. An XLA that does not know them would end the process.
QUICKER = f"{QUICK} --xla_cpu_use_fusion_emitters=false --xla_cpu_opt_preset=FAST_COMPILE"
if "XLA_FLAGS" not in os.environ:
    trial = subprocess.run(
        [sys.executable, "-c", "import jax; jax.numpy.ones(2) + 1"],
        env=os.environ | {"XLA_FLAGS": QUICKER},
        capture_output=True,
        timeout=120,
    )
    os.environ["XLA_FLAGS"] = QUICK if trial.returncode else QUICKER

import jax  # noqa: E402
import pytest  # noqa: E402

import jldme  # noqa: E402
from jldme._driver import programs  # noqa: E402

jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes many small objects.
gc.set_threshold(100_000)

LONGEST_FILES = [
    f"test_{name}"
    for name in (
        "invariance",
        "docs",
        "guarantee",
        "sparse",
        "sizes",
        "modes",
        "sharding",
        "sklearn",
    )
]


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="Also run the tests that are marked slow.")
    parser.addoption(
        "--optimised", action="store_true", help="Treat every file as if it were marked optimised."
    )


def pytest_configure(config):
    """xdist would start with the files of most tests, and leave a long one to run alone at the end."""
    config.option.loadscopereorder = False


def pytest_collection_modifyitems(config, items):
    items.sort(key=lambda item: item.path.stem not in LONGEST_FILES)
    for item in items:
        if item.get_closest_marker("slow") and not config.getoption("slow"):
            item.add_marker(pytest.mark.skip(reason="slow; pass --slow to run it"))


@pytest.fixture(scope="session", autouse=True)
def programs_on_disk(tmp_path_factory):
    """jldme lets old programs go, and later tests need them again. So do the other workers."""
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    jax.config.update("jax_compilation_cache_dir", str(shared / "programs"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(scope="session", autouse=True)
def small_programs_unoptimised(pytestconfig):
    """Most tests call a program a few times, so optimising a small one would be most of their time."""
    programs.compiled.brief = not pytestconfig.getoption("optimised")


@pytest.fixture(scope="module", autouse=True)
def optimised_where_marked(request):
    """Optimised programs round differently, so they get a cache of their own."""
    with pytest.MonkeyPatch.context() as patch:
        if request.node.get_closest_marker("optimised"):
            own = functools.lru_cache(programs.MOST_PROGRAMS)(programs._program.__wrapped__)
            patch.setattr(programs, "_program", own)
            patch.setattr(programs.compiled, "brief", False)
        yield


@pytest.fixture(scope="session")
def key():
    return jax.random.key(0)


@pytest.fixture(scope="session")
def data():
    """Ten groups far apart."""
    return jldme.datasets.contaminated(0, 2000, 16, 0.1)


@pytest.fixture(scope="session")
def found(key, data):
    return jldme.output_list(key, data.X, data.alpha)
