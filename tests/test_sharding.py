"""Several devices need a fresh process, so these tests start their own."""

import socket
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[1] / "docs" / "examples" / "distributed.py"
ON_FOUR_DEVICES = r"""
import jax, jldme, math, re
jax.config.update("jax_num_cpu_devices", 4)
data = jldme.datasets.contaminated(0, 80_000, 32, 0.2)
mesh = jax.make_mesh((4,), ("rows",), axis_types=(jax.sharding.AxisType.Explicit,))
X, key = jax.device_put(data.X, jax.NamedSharding(mesh, jax.P("rows"))), jax.random.key(0)
program = jax.jit(lambda key, X: jldme.output_list(key, X, 0.2)).lower(key, X).compile()
shapes = set(re.findall(r"f32\[([\d,]+)\]", program.as_text()))
largest = max(math.prod(map(int, shape.split(","))) for shape in shapes)
assert largest < X.size / 2, "a device holds much more than its shard"
assert data.error(program(key, X).means) <= 0.02

from jldme._rows import blocks, dense, tiles
def first_column(X):
    def step(state, block, count):
        tiled = tiles.tile(block.values, jax.numpy.zeros(len(block), "i4"), 1)
        return state, tiled.by_row(tiled.rows[..., 0], len(block))
    three = blocks.Blocks(lanes=4, count=3, length=7000, size=28_000)
    return dense.Dense(values=X).fold(step, 0, three, X.dtype)[1]
run = jldme._driver.transforms.in_one_program
assert (jax.device_get(run(X, function=first_column)) == data.X[:, 0]).all(), "a row has moved"
"""
LEAVES_OF_MIXED_SHARDING = """
import jax, jldme, numpy as np
jax.config.update("jax_num_cpu_devices", 4)
data, key = jldme.datasets.contaminated(0, 400, 12, 0.5), jax.random.key(0)

def labels(key, tree):
    return jldme.tree.assign(jldme.tree.output_list(key, tree, 0.5), tree)

kinds = jax.sharding.AxisType
for kind, call in ((kinds.Auto, labels), (kinds.Explicit, jax.jit(labels))):
    mesh = jax.make_mesh((4,), ("x",), axis_types=(kind,))
    specs = jax.P("x"), jax.P(None, "x"), jax.P()
    tree = [jax.device_put(x, jax.NamedSharding(mesh, s)) for x, s in zip(np.hsplit(data.X, 3), specs)]
    found = np.asarray(call(key, tree))
    assert ((found == found[data.inlier][0]) == data.inlier).all()
"""
A_DATA_SET_ON_EACH = """
import jax, jldme, numpy as np
jax.config.update("jax_num_cpu_devices", 4)
sets = [jldme.datasets.contaminated(seed, 400, 3, 0.5) for seed in range(4)]
mesh = jax.sharding.Mesh(np.array(jax.devices()), ("sets",))

@jax.jit
@jax.shard_map(mesh=mesh, in_specs=jax.P("sets"), out_specs=jax.P("sets"))
def decode(X):
    return jldme.output_list(jax.random.key(0), X[0], 0.5).means[None]

lists = np.asarray(decode(np.stack([data.X for data in sets])))
errors = np.array([[data.error(means) for means in lists] for data in sets])
assert ((errors <= 0.05) == np.eye(4)).all(), errors
"""
ON_ONE_OF_FOUR = """
import jax, jldme, numpy as np
jax.config.update("jax_num_cpu_devices", 4)
device, key = jax.devices()[2], jax.random.key(0)
data = jldme.datasets.contaminated(0, 40, 512, 0.5)
X = jax.device_put(data.X, device)
found = jldme.output_list(key, X, 0.5)
results = found, jldme.assign(found, X), jldme.select_mean(found, X), jldme.pool(found)
assert all(leaf.devices() == {device} for leaf in jax.tree.leaves(results))
pinned = jax.device_put(X, jax.sharding.SingleDeviceSharding(device, memory_kind="pinned_host"))
assert (jldme.assign(found, pinned) == results[1]).all()
assert data.error(found.means) <= 0.05

# Rows on one device are tiled as one lane, however many devices there are.
from jldme._rows.dense import Dense
lanes = []
mesh = jax.sharding.Mesh(np.array(jax.devices()[:2]), ("rows",))
for rows in (X, jax.device_put(X, jax.NamedSharding(mesh, jax.P("rows")))):
    jax.jit(lambda X: lanes.append(Dense(values=X).lanes))(rows)
assert lanes == [1, 2], lanes
"""
PROGRAMS = {
    "placed": ON_ONE_OF_FOUR,
    "rows": ON_FOUR_DEVICES,
    "tree": LEAVES_OF_MIXED_SHARDING,
    "sets": A_DATA_SET_ON_EACH,
}


@pytest.mark.parametrize("code", PROGRAMS.values(), ids=PROGRAMS)
def test_four_devices(code):
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, timeout=300
    )
    assert result.returncode == 0, result.stderr


def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, EXAMPLE, address, "2"]
    processes = [
        subprocess.Popen([*command, rank], stdout=subprocess.PIPE, text=True) for rank in "01"
    ]
    try:
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0]
    first, second = (float(output.split()[-1]) for output in outputs)
    assert first == second <= 0.15
