"""MPSSDriver on the examples of Lee and Rahman (2022), judged on the true model.

Run ``python examples/benchmarks/mpss.py [word ...]`` for the cases whose names hold a word. Each
runs in a process of its own, so that the memory is its own. The optima are from quadrature or
quasi-Monte Carlo on the true models.
"""

import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import rbdo_mdao as rb
from rbdo_mdao import problems

# name: the problem, its true optimal cost and its active modes
CASES = {
    f"three-constraint, rho {rho}, from {start}": (
        partial(problems.three_constraint_correlated, rho=rho, start=start),
        cost,
        ("g2", "g3"),
    )
    for rho, cost in ((0.4, -2.139787), (-0.4, -2.894381), (0.0, -2.442044))
    for start in ((5, 5), (1, 1), (9, 4))
} | {
    "eccentric column": (problems.eccentric_column, 0.0151599, ("g2",)),
    "truss, case 1": (partial(problems.twenty_one_bar_truss, case=1), 623.71, ("g",)),
    "truss, case 2": (partial(problems.twenty_one_bar_truss, case=2), 626.926, ("g",)),
}


def row(name):
    """Solve one case, and return its line of the table."""
    build, optimum, active = CASES[name]
    prob = build(derivatives=False, num_nodes=64)
    prob.driver = rb.MPSSDriver(disp=False)
    prob.setup()
    warnings.simplefilter("ignore", rb.ReliabilityWarning)  # The last column has what remains.
    start = time.perf_counter()
    success = prob.run_driver().success
    seconds, points = time.perf_counter() - start, prob.model.rel.calls.values
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    modes = dict.fromkeys(
        key.split(":")[0] for key in prob.driver.get_constraint_values() if ":" in key
    )
    notes = [f"{mode} doubtful" for mode in modes if not prob.model.rel.result(mode).converged]
    true = rb.verify(prob, rtol=0.01)
    excess = ", ".join(f"{true[mode].pf / true[mode].target - 1:+.1%}" for mode in active)
    return (
        f"| {name} | {points} | {excess} | {(prob['cost'][0] - optimum) / abs(optimum):+.3%} | "
        f"{seconds:.1f} | {megabytes:.0f} | {', '.join(notes if success else ['failed', *notes])} |"
    )


if __name__ == "__main__":
    print("| case | points | true pf against target | cost against optimum | seconds | MB | note |")
    print("|---|---|---|---|---|---|---|")
    chosen = [name for name in CASES if any(word in name for word in sys.argv[1:] or [""])]
    for name in chosen:
        with ProcessPoolExecutor(1) as pool:
            print(pool.submit(row, name).result(), flush=True)
