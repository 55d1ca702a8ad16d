"""`fit` on generated samples: its maximum against an independent search, its test, and its speed.

The arguments are the number of samples and the first seed.
"""

import sys
import time
import warnings
from collections import Counter

import numpy as np
from scipy import optimize, stats

import rbdo_mdao as rb

#: SciPy's law, from our parameters.
LAWS = {
    "Normal": lambda mean, std: (stats.norm, mean, std),
    "Lognormal": lambda mu, sigma: (stats.lognorm, sigma, 0, np.exp(mu)),
    "Weibull": lambda shape, scale: (stats.weibull_min, shape, 0, scale),
    "Gumbel": lambda loc, scale: (stats.gumbel_r, loc, scale),
    "Gamma": lambda shape, scale: (stats.gamma, shape, 0, scale),
    "GEV": lambda loc, scale, shape: (stats.genextreme, -shape, loc, scale),
    "Weibull3": lambda shape, scale, threshold: (stats.weibull_min, shape, threshold, scale),
}
KINDS = ("complete", "stopped", "random", "inspected", "pass or fail")


def true_parameters(family, rng):
    unit, cov = 10 ** rng.uniform(-6, 9), 10 ** rng.uniform(-2.5, 0.2)
    return {
        "Normal": (unit, cov * unit),
        "Lognormal": (np.log(unit), cov),
        "Weibull": (1 / cov, unit),
        "Gumbel": (unit, cov * unit),
        "Gamma": (cov**-2, unit),
        "GEV": (unit, cov * unit, rng.uniform(-0.3, 0.4)),
        "Weibull3": (rng.uniform(1.5, 4), cov * unit, unit),
    }[family]


def observed(law, size, kind, share, rng):
    """Return the lower and upper ends of some specimens, of which about a `share` is censored."""
    x = law.rvs(size, random_state=rng)
    if kind in ("inspected", "pass or fail"):
        levels = law.ppf(np.linspace(0.1, 0.9, 7))
        if kind == "inspected":
            edges, cell = np.r_[-np.inf, levels, np.inf], np.searchsorted(levels, x)
            return edges[cell], edges[cell + 1]
        load = rng.choice(levels, size)
        return np.where(x < load, -np.inf, load), np.where(x < load, load, np.inf)
    ends = rng.beta(2, 2 * share / (1 - share), size) if kind == "random" else 1 - share
    stop = np.inf if kind == "complete" else law.ppf(ends)
    return np.minimum(x, stop), np.where(x > stop, np.inf, x)


def as_data(lower, upper):
    return stats.CensoredData(interval=np.c_[lower, upper])


def log_likelihood(family, parameters, lower, upper):
    law, *own = LAWS[family](*parameters)
    exact, ends = lower == upper, np.c_[lower, upper]
    (low, high), counts = (each.T for each in np.unique(ends[~exact], axis=0, return_counts=True))
    inside = np.where(
        law.cdf(low, *own) < 0.5,
        law.cdf(high, *own) - law.cdf(low, *own),
        law.sf(low, *own) - law.sf(high, *own),
    )
    return np.nan_to_num(law.logpdf(lower[exact], *own).sum() + counts @ np.log(inside), nan=-1e300)


def gain_of_a_search(family, found, true, ends):
    """Return by how much Nelder and Mead's search, from the true parameters, beats a fit."""
    sizes = abs(np.subtract(found, true)) + 1e-9 * np.abs(true)
    simplex = np.vstack([np.zeros(len(true)), np.eye(len(true)) / 2])
    best = optimize.minimize(
        lambda v: -log_likelihood(family, true + sizes * v, *ends),
        simplex[0],
        method="Nelder-Mead",
        options={"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-6},
    )
    return -best.fun - log_likelihood(family, found, *ends), true + sizes * best.x


def maxima(count, first):
    outcomes, gains = Counter(), []
    for seed in range(first, first + count):
        rng = np.random.default_rng(seed)
        family, kind = [*LAWS][seed % 7], KINDS[seed % 5]
        true, share = true_parameters(family, rng), 1 - 10 ** rng.uniform(-2.7, -0.05)
        size = int(10 ** rng.uniform(0.6, 2) / (1 - share if kind in KINDS[1:3] else 1))
        law, *own = LAWS[family](*true)
        ends = observed(law(*own), min(size, 5000), kind, share, rng)
        try:
            found = [*rb.fit(as_data(*ends), family).parameters.values()]
        except ValueError as error:
            outcomes[len(true), str(error).split(": ")[2][:42]] += 1
            continue
        gain, where = gain_of_a_search(family, found, true, ends)
        gains.append((round(float(gain), 5), seed, family, kind, [f"{each:.4g}" for each in where]))
    beaten = [each for each in gains if each[0] > 1e-4]
    print(
        f"{len(gains)} of {count} fitted; beaten by over 1e-4: {len(beaten)}", *beaten, sep="\n  "
    )
    for (number, reason), times in outcomes.most_common():
        print(f"  {times} refused ({number} parameters): {reason}")


def alarms(family, law, size, kind, count, first):
    """Return the share of samples of a law whose fit by a family is doubted."""
    found = []
    for seed in range(first, first + count):
        ends = observed(law, size, kind, 0.5, np.random.default_rng(seed))
        try:
            found.append(rb.fit(as_data(*ends), family).p_value < 0.05)
        except ValueError:
            continue
    return np.mean(found)


def tests(count, first):
    rng = np.random.default_rng(first)
    print("false alarms at 15, 50 and 300 specimens")
    for kind in KINDS:
        shares = np.zeros(3)
        for number, family in enumerate([*LAWS][:5]):
            law, *own = LAWS[family](*true_parameters(family, rng))
            frozen, start = law(*own), first + number * count
            shares += [alarms(family, frozen, n, kind, count // 5, start) for n in (15, 50, 300)]
        print(f"  {kind:14}", *(f"{share / 5:6.1%}" for share in shares))
    print("alarms on heavier tails, at 30, 100 and 300 specimens")
    for family, label, law in (
        ("Normal", "Student's t, 4", stats.t(4)),
        ("Gumbel", "GEV, shape 0.2", stats.genextreme(-0.2)),
        ("Lognormal", "log-logistic", stats.fisk(4)),
        ("Weibull", "lognormal", stats.lognorm(0.3)),
    ):
        shares = [alarms(family, law, n, "complete", count // 4, first) for n in (30, 100, 300)]
        print(f"  {family:10}{label:16}", *(f"{share:6.1%}" for share in shares))


def speed():
    rng = np.random.default_rng(0)
    for family, kind in (None, "complete"), (None, "random"), ("GEV", "complete"):
        data = as_data(*observed(stats.gumbel_r(100, 10), 100_000, kind, 0.5, rng))
        began = time.process_time()
        rb.fit(data, family)
        seconds = time.process_time() - began
        print(f"100,000 values, {kind}, {family or 'five families'}: {seconds:.1f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count, first = int([*sys.argv[1:], 1000][0]), int([*sys.argv[2:], 0][0])
    maxima(count, first)
    tests(count, first)
    speed()
