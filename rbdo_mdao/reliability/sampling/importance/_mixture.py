"""Normal mixtures in u: their points, the weights of those, and their fit to weighted failures.

A fit (Kurtz and Song 2013) keeps only what its sample can show, since noise in a proposal
inflates the weights exponentially with the number of variables.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.linalg import norm
from scipy.special import logsumexp

from rbdo_mdao._arrays import Array
from rbdo_mdao.reliability.sampling._points import sobol_normals


@dataclass(frozen=True)
class Component:
    """A normal density with its own `spreads` along orthonormal `axes`, and `rest` across them."""

    share: float
    mean: Array
    axes: Array
    spreads: Array
    rest: float

    @classmethod
    def round(cls, share: float, mean: Array, spread: float) -> "Component":
        return cls(share, mean, np.zeros((mean.size, 0)), np.zeros(0), spread)

    def draw(self, normals: Array) -> Array:
        stretch = (normals @ self.axes) * (self.spreads - self.rest)
        return self.mean + self.rest * normals + stretch @ self.axes.T

    def log_density(self, u: Array) -> Array:
        """Return the logarithm of share times density, without the constant in 2 pi."""
        d = u - self.mean
        squares = np.sum(d * d, axis=1) / self.rest**2
        squares += (d @ self.axes) ** 2 @ (self.spreads**-2 - self.rest**-2)
        volume = np.log(self.spreads / self.rest).sum() + self.mean.size * np.log(self.rest)
        return np.log(self.share) - volume - squares / 2


def likelihood_ratios(mixture: list[Component], u: Array) -> Array:
    """Return the weights of points drawn from a mixture (Veach and Guibas 1995)."""
    density = logsumexp([component.log_density(u) for component in mixture], axis=0)
    return np.exp(-np.sum(u * u, axis=1) / 2 - density)


def drawn(mixture: list[Component], count: int, rng: np.random.Generator) -> Array:
    """Return Sobol points of a mixture, with each component's share of them."""
    ends = np.cumsum([component.share for component in mixture])
    which = np.searchsorted(ends / ends[-1], (np.arange(count) + rng.random()) / count)
    u = sobol_normals(count, mixture[0].mean.size, rng)
    for k, component in enumerate(mixture):
        u[which == k] = component.draw(u[which == k])
    return u


def effective_count(weights: Array) -> float:
    """Return the number of equal weights that would be as precise (Kish 1965)."""
    return float(1 / np.sum((weights / weights.sum()) ** 2)) if weights.any() else 0.0


def rescaled(mixture: list[Component], total: float) -> list[Component]:
    factor = total / sum(component.share for component in mixture)
    return [replace(component, share=factor * component.share) for component in mixture]


def defended(mixture: list[Component], radius: float) -> list[Component]:
    """Return the mixture with tails heavy enough to bound the weights (Hesterberg 1995)."""
    size = mixture[0].mean.size
    broad = [replace(c, spreads=np.maximum(1.3 * c.spreads, 1.0), rest=_wider(c)) for c in mixture]
    everywhere = Component.round(0.07, np.zeros(size), np.sqrt(1 + radius**2 / size))
    return [*rescaled(mixture, 0.68), *rescaled(broad, 0.25), everywhere]


def refitted(mixture: list[Component], u: Array, weights: Array) -> list[Component]:
    """Return the mixture after a few steps of expectation maximization on weighted points."""
    weights = weights / weights.sum()
    for _ in range(4):
        logs = np.array([component.log_density(u) for component in mixture])
        owned = weights * np.exp(logs - logsumexp(logs, axis=0))
        # A component keeps a share, as it may stand for a region that has yet to be hit.
        least = 0.05 / len(mixture)
        fitted = (_fitted(c, u, w) for c, w in zip(mixture, owned, strict=True))
        mixture = [replace(c, share=w + least) for c, w in zip(fitted, owned.sum(1), strict=True)]
    return rescaled(mixture, 1.0)


def split(mixture: list[Component], count: float) -> list[Component]:
    """Return the mixture with every component halved that `count` points can fit twice over."""
    parts = []
    for c in mixture:
        if not c.spreads.size or c.share * count < 8 * c.mean.size**2 + 30:
            parts.append(c)
            continue
        shift = 0.7 * c.spreads.max() * c.axes[:, np.argmax(c.spreads)]
        spreads = np.where(c.spreads == c.spreads.max(), 0.7 * c.spreads, c.spreads)
        half = replace(c, share=c.share / 2, spreads=spreads)
        parts += [replace(half, mean=c.mean + shift), replace(half, mean=c.mean - shift)]
    return parts


def _wider(component: Component) -> float:
    return component.rest * (1 + min(0.5, 0.8 / np.sqrt(component.mean.size)))


def _fitted(old: Component, u: Array, weights: Array) -> Component:
    if weights.sum() < 1e-6:
        return old
    weights, size = weights / weights.sum(), u.shape[1]
    count = 1 / (weights @ weights)
    if count < 4:
        return old
    # The mean moves freely along itself, but across only as far as beats noise (James and Stein).
    mean, axis = weights @ u, old.mean / (norm(old.mean) or 1.0)
    aside = mean - (mean @ axis) * axis
    mean -= aside * min(1.0, max(size - 2, 0) * old.rest**2 / count / (aside @ aside or 1.0))
    d = u - mean
    total = weights @ np.sum(d * d, axis=1)
    axes = mean[:, None] / norm(mean) if norm(mean) > 0.3 else np.zeros((size, 0))
    variances = weights @ (d @ axes) ** 2
    if count > 3 * size:
        variances, axes = np.linalg.eigh((d.T * weights) @ d)
        variances = np.maximum(variances, 0.0)
        # Sampling noise alone spreads eigenvalues this far (Marchenko and Pastur 1967).
        ratio = np.sqrt(variances / (np.median(variances) or 1.0))
        distinct = (abs(ratio - 1) > 1.2 * np.sqrt(size / count)) | (size <= 3)
        variances, axes = variances[distinct], axes[:, distinct]
    others = size - len(variances)
    rest = (total - variances.sum()) / others if others else 1.0
    rest = (count * others * rest + 20) / (count * others + 20)
    spreads = np.sqrt((1.15 + 5 / count) * variances + 1e-6 + 0.5 / count**2)
    return Component(old.share, mean, axes, spreads, float(np.sqrt(rest)))
