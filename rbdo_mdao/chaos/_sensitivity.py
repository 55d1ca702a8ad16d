"""Shares of the variance that stay valid under dependence: the analysis of covariance."""

from dataclasses import dataclass

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.chaos._expansion import Expansion


@dataclass(frozen=True)
class Sensitivities:
    """Shares of each output's variance, all with shape (K, N).

    The polynomial is a sum of parts f_S, one for each set S of variables, and its variance is
    the sum of their covariances with the whole. Under dependence a share can be negative. A
    constant output has shares of zero.

    Attributes
    ----------
    first_order
        Cov(f_S, f) / Var(f) for the variable alone: Sobol's index for independent inputs.
    total
        The same, summed over every S with the variable: then Sobol's total index.
    structural
        Var(f_S) / Var(f), each part divided evenly among its variables: then Shapley's effect.
    correlative
        Cov(f_S, f - f_S) / Var(f), divided likewise: then zero. `structural` and `correlative`
        together sum to one over the variables.
    """

    first_order: Array
    total: Array
    structural: Array
    correlative: Array


def sensitivities(expansion: Expansion) -> Sensitivities:
    """Return the shares of the variance under the law of the expansion's basis."""
    involved = expansion.polynomial.terms[1:] > 0
    c, covariance = expansion.on_marginals[1:], expansion.covariance
    with_whole = with_own_part = c * c
    if covariance is not None and len(c):
        part = np.unique(involved, axis=0, return_inverse=True)[1].ravel()
        with_whole = c * (covariance @ c)
        with_own_part = c * ((covariance * (part[:, None] == part)) @ c)
    variance = np.where(expansion.std > 0, expansion.std**2, np.inf)
    whole, own = (with_whole / variance).T, (with_own_part / variance).T
    width = involved.sum(axis=1, keepdims=True)
    return Sensitivities(
        first_order=whole @ (involved & (width == 1)),
        total=whole @ involved,
        structural=own @ (involved / width),
        correlative=(whole - own) @ (involved / width),
    )
