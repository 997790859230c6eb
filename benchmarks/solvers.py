"""The solvers beside CVXPY, all asked for 1%, then at a size that CVXPY cannot hold; the certified route
beside the default one; and how the time of one printed cost, and of both routes, grows with n and d.

python benchmarks/solvers.py [small] [large] [certified] [printed] [routes]
"""

import functools
import itertools
import sys

import cvxpy as cp
import jax
import numpy as np
from timing import compiled, hardware, timed

import jldme
from jldme.datasets import ATTACKS, contaminated

RANK, TOL, PRINTED_ALPHA = 5, 0.01, 0.7
PEERS = {"SCS": {"eps": TOL}, "CLARABEL": {"tol_gap_rel": TOL, "tol_gap_abs": TOL, "tol_feas": TOL}}


def instance(n, d):
    rng = np.random.default_rng(0)
    Z = rng.standard_normal((n, d), np.float32) * np.linspace(2, 0.5, d, dtype=np.float32)
    return Z, np.float32(rng.uniform(2, 6, n) / n)


def ours(Z, budget, max_iterations):
    """Seconds for each solver, and the level at which the packing problem's value is about 1."""
    key, config = jax.random.key(0), jldme.Config(max_iterations=max_iterations)

    def report(name, solver, gap, *arguments):
        arguments = jax.device_put(arguments)
        program, compile_time = compiled(functools.partial(solver, config=config), key, *arguments)
        seconds, result = timed(lambda _: program(key, *arguments), 5 if len(Z) < 10_000 else 1)
        print(
            f"{name} {Z.shape}: {seconds:.3f} s, {result.iterations} iterations,"
            f" gap {gap(result):.2%}, compile {compile_time:.1f} s",
            flush=True,
        )
        return seconds, result

    cost_time, cost = report(
        "approx_cost",
        functools.partial(jldme.approx_cost, rank=RANK),
        lambda r: 1 - r.lower_bound * r.weights.sum() / r.cost,
        *(Z, budget, 0 * Z[0]),
    )
    level = float(cost.cost)
    packing_time, _ = report(
        "solve_packing",
        functools.partial(jldme.sdp.solve_packing, k=RANK),
        lambda r: r.upper_bound / r.value - 1,
        *(budget**-0.5, Z[..., None] * (RANK / level) ** 0.5),
    )
    return {"approx_cost": cost_time, "solve_packing": packing_time}, level


def problem(name, Z, budget, level):
    (n, d), Z = Z.shape, Z.astype(float)
    w = cp.Variable(n, nonneg=True)
    moment = cp.reshape(np.einsum("ni,nj->ijn", Z, Z).reshape(d * d, n) @ w, (d, d), order="C")
    cost = cp.lambda_sum_largest((moment + moment.T) / 2, RANK)
    if name == "approx_cost":
        return cp.Problem(cp.Minimize(cost), [w <= budget, cp.sum(w) == 1])
    return cp.Problem(cp.Maximize(cp.sum(w)), [w <= budget, cost <= level])


def small():
    Z, budget = instance(1000, 40)
    times, level = ours(Z, budget, 3000)
    for name, seconds in times.items():
        for solver, options in PEERS.items():
            task = problem(name, Z, budget, level)
            total = timed(lambda _, t=task, s=solver, o=options: t.solve(s, **o), 1)[0]
            inner = task.solver_stats.solve_time
            print(
                f"{name}, {solver}: {total:.1f} s = {total / seconds:.0f} x ours;"
                f" without modelling {inner / seconds:.0f} x",
                flush=True,
            )


def large():
    ours(*instance(100_000, 500), max_iterations=300)


def certified():
    def report(shape, attack):
        data, cells = contaminated(0, *shape, attack=attack), []
        for route in ("fast", "certified"):
            program = decoder(shape, route)
            seconds, found = timed(lambda seed, run=program: run(jax.random.key(seed), data.X), 1)
            cells.append(
                f"{route} {seconds:.2f} s, error {data.error(found.means) * shape[2] ** 0.5:.2f}"
            )
        print(f"{shape} {attack}: {'; '.join(cells)}", flush=True)

    for attack in ATTACKS:
        report((1000, 32, 0.2), attack)
    report((10_000, 100, 0.1), "camouflage")


def printed():
    """One cost, at the honest mean."""
    key, config = jax.random.key(0), jldme.Config(route="printed")
    cost = functools.partial(jldme.approx_cost, rank=3, tol=0.1, config=config)
    for n, d in ((250, 32), (4000, 32), (64_000, 32), (250, 512), (250, 8192)):
        data = contaminated(0, n, d, PRINTED_ALPHA)
        arguments = key, data.X, 2 / (PRINTED_ALPHA * n), np.float32(data.mean)
        program = compiled(cost, *arguments)[0]
        seconds, found = timed(lambda _, run=program, given=arguments: run(*given), 1)
        print(
            f"one cost, {n} x {d}: {seconds:.2f} s, {found.iterations} iterations,"
            f" {1000 * seconds / found.iterations:.2f} ms each, status {found.status}",
            flush=True,
        )


def routes():
    """The whole list, on a mixture."""
    shapes = (400, 32, 0.5), (4000, 32, 0.5), (16_000, 32, 0.5), (1000, 256, 0.5), (1000, 64, 0.2)
    for shape, route in itertools.product(shapes, ("certified", "printed")):
        data, program = contaminated(0, *shape), decoder(shape, route)
        seconds, found = timed(lambda seed, run=program, X=data.X: run(jax.random.key(seed), X), 1)
        error = data.error(found.means) * shape[2] ** 0.5
        print(f"{route}, {shape}: {seconds:.2f} s, error {error:.2f}", flush=True)


@functools.cache
def decoder(shape, route):
    call = functools.partial(jldme.output_list, alpha=shape[2], config=jldme.Config(route=route))
    return compiled(call, jax.random.key(0), np.zeros(shape[:2], np.float32))[0]


if __name__ == "__main__":
    print(hardware())
    parts = {part.__name__: part for part in (small, large, certified, printed, routes)}
    for part in sys.argv[1:] or parts:
        parts[part]()
