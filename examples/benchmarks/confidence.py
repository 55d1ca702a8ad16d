"""How often a design at 95% confidence truly meets its target, over simulated test campaigns.

A strength with a scatter of 8% is measured, fitted, and sized against a Gumbel load for pf=1e-3.

Usage: python examples/benchmarks/confidence.py [campaigns] [first seed]
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import numpy as np
import openmdao.api as om
from scipy import stats

import rbdo_mdao as rb

TARGET = 1e-3
LOAD = stats.gumbel_r(95.5, 7.8)
STRENGTHS = {
    "Normal": stats.norm(100, 8),
    "Lognormal": stats.lognorm(0.08, scale=100),
    "Weibull": stats.weibull_min(15, scale=103.5),
}


def sized(strength, confidence, driver):
    """Return the area, and the model runs that it took."""
    model = rb.FunctionModel(lambda r, s, area: {"g": r - s / area}, {"g": ()}, vectorized=True)
    rel = rb.ReliabilityGroup(model)
    rel.add_random("r", strength)
    rel.add_random("s", rb.Gumbel(loc=LOAD.args[0], scale=LOAD.args[1]))
    rel.add_parameter("area", 2.0)
    rel.add_failure_mode("g", pf=TARGET, confidence=confidence)
    prob = om.Problem(driver=driver(disp=False), reports=False)
    prob.model.add_subsystem("rel", rel, promotes=["*"])
    prob.model.add_design_var("area", lower=0.5, upper=50)
    prob.model.add_objective("area", alias="mass")
    if not prob.setup().run_driver().success:
        raise RuntimeError(f"No design was found for {strength!r}.")
    return prob.get_val("area").item(), rel.calls.values


def campaign(family, specimens, seed, driver=rb.VerifiedDriver, levels=(0.95, None)):
    """Return the true pf over its target, and the runs, at each confidence."""
    law = STRENGTHS[family]
    rng = np.random.default_rng([seed, specimens, list(STRENGTHS).index(family)])
    data = law.rvs(specimens, random_state=rng)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*the data contradict")  # as one sample in twenty does
        found = [sized(rb.fit(data, family), level, driver) for level in levels]
    loads = LOAD.isf(stats.norm.sf(z := np.linspace(-8, 8, 1601)))
    weights = stats.norm.pdf(z) * (z[1] - z[0])
    return [(weights @ law.cdf(loads / area) / TARGET, runs) for area, runs in found]


def main(campaigns=200, first=1000):
    seeds = range(int(first), int(first) + int(campaigns))
    print("| strength | specimens | meet the target | without a confidence | times the runs |")
    with ProcessPoolExecutor(2) as pool:
        for family, specimens in product(STRENGTHS, (10, 30)):
            found = np.array(list(pool.map(partial(campaign, family, specimens), seeds)))
            meet, runs = np.mean(found[..., 0] <= 1, axis=0), found[..., 1]
            ratio = runs[:, 0].sum() / runs[:, 1].sum()
            row = family, specimens, f"{meet[0]:.1%}", f"{meet[1]:.1%}", f"{ratio:.2f}"
            print("|", " | ".join(map(str, row)), "|", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
