"""How often the default rule of add_moments misses its tolerance, on generated outputs."""

import warnings
from itertools import product

import numpy as np
import openmdao.api as om
from scipy.special import ndtr

import rbdo_mdao as rb

SEEDS, SIZES, RTOL = (4, 5), (1, 2, 3, 4, 10, 30, 100), 0.02


def outputs(size, rng):
    """Return functions of standard normal rows: smooth, oscillating, with kinks and with a jump."""
    way = rng.normal(size=size)
    way /= np.linalg.norm(way)
    weights, shift, k = rng.uniform(0.2, 1, size), 0.3 * rng.normal(size=size), rng.uniform(1, 3)
    return [
        lambda u: (2 * ndtr(u + shift) - 1) ** 2 @ weights,
        lambda u: (u + shift) ** 2 @ weights,
        lambda u: abs(u + shift) @ weights,
        lambda u: np.exp(0.2 * k * u @ way),
        lambda u: (u * weights).max(axis=1),
        lambda u: np.sin(k * u @ way + 1),
        lambda u: u @ way + 0.03 * k * (u @ way) ** 2,
        lambda u: u @ way + (u[:, 0] > shift[0]),
    ]


def trial(function, sample):
    """Return the error against plain sampling, whether there was a warning, and the runs."""
    model = rb.FunctionModel(
        lambda x: {"y": function(np.atleast_2d(x))}, {"y": ()}, vectorized=True
    )
    rel = rb.ReliabilityGroup(model)
    rel.add_random("x", rb.Normal(mean=np.zeros(sample.shape[1]), std=1))
    rel.add_moments("y", rtol=RTOL)
    prob = om.Problem(rel, reports=False).setup()
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        prob.run_model()
    y = function(sample)
    error = max(abs(prob["y:mean"] - y.mean()), abs(prob["y:std"] - y.std())).item() / y.std()
    return error, any(w.category is rb.ConvergenceWarning for w in said), rel.calls.values


def main():
    results = []
    for rng, size in product(map(np.random.default_rng, SEEDS), SIZES):
        sample = rng.normal(size=(400_000, size))
        results += [trial(f, sample) for f in outputs(size, rng) + outputs(size, rng)]
    errors, warned, runs = map(np.array, zip(*results, strict=True))
    silent = errors[~warned]
    print(
        f"{len(results)} outputs: {warned.sum()} warned, {(silent > RTOL).sum()} missed silently "
        f"(worst {silent.max():.1%}); median {np.median(runs):.0f} runs"
    )


if __name__ == "__main__":
    main()
