"""Normal mixtures in u: their points, the weights of those, and their fit to weighted failures.

A fit (Kurtz and Song 2013) keeps only what its sample can show, since noise in a proposal
inflates the weights exponentially with the number of variables.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.linalg import norm
from scipy.special import logsumexp, softmax

from rbdo_mdao._arrays import TINY, Array
from rbdo_mdao.reliability.sampling._points import sobol_normals

_RESERVED = 0.07  # The share of each defensive part, and that which all components keep in a fit.


@dataclass(frozen=True)
class Mixture:
    """Each array has a row or an entry for each component. The shares sum to 1."""

    shares: Array
    means: Array
    #: Across a thin layer of failures, its unit normal. A row of zeros stands for the mean.
    normals: Array
    #: The standard deviations along that axis, and across it.
    along: Array
    across: Array
    #: The factor by which a component at the origin is wider along the columns of `basis`.
    stretch: Array
    basis: Array

    @classmethod
    def around(
        cls, means: Array, shares: Array | float = 1.0, spread: Array | float = 1.0
    ) -> "Mixture":
        ones, basis = np.ones(len(means)), np.zeros((means.shape[1], 0))
        shares, spreads = shares * ones, spread * ones
        return cls(shares / shares.sum(), means, 0 * means, spreads, spreads, ones, basis)

    @classmethod
    def layered(cls, means: Array) -> "Mixture":
        """Return one for regions of unknown thickness, with components of three at each mean."""
        along = np.tile([1.0, _RESERVED**0.5, _RESERVED], len(means))
        return replace(cls.around(np.repeat(means, along.size // len(means), axis=0)), along=along)

    @cached_property
    def _axes(self) -> Array:
        axes = np.where(self.normals.any(axis=1, keepdims=True), self.normals, self.means)
        radii = norm(axes, axis=1, keepdims=True)
        return np.where(radii > 0, axes / (radii + TINY), np.eye(1, axes.shape[1]))

    def _offsets(self, u: Array) -> tuple[Array, Array]:
        """Return the squared distances from each mean, along its axis and across it."""
        along = (u @ self._axes.T - np.sum(self.means * self._axes, axis=1)) ** 2
        whole = np.sum(u**2, axis=1, keepdims=True) - 2 * u @ self.means.T
        return along, np.maximum(whole + np.sum(self.means**2, axis=1) - along, 0.0)

    def log_densities(self, u: Array) -> Array:
        """Return log(share times density) as a column for each component, less that of N(0, I)."""
        (along, across), size = self._offsets(u), u.shape[1]
        own, squares = along / self.along**2 + across / self.across**2, np.c_[np.sum(u**2, axis=1)]
        own += np.outer(np.sum((u @ self.basis) ** 2, axis=1), self.stretch**-2.0 - 1)
        volumes = np.log(self.along) + (size - 1) * np.log(self.across)
        volumes += self.basis.shape[1] * np.log(self.stretch)
        return np.log(self.shares) - volumes + (squares - own) / 2

    def ratios(self, u: Array) -> Array:
        """Return the weights of points drawn from it (Veach and Guibas 1995)."""
        return np.exp(-logsumexp(self.log_densities(u), axis=1))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return Sobol points, reflected so that their evenest coordinate lies along each mean."""
        own = np.searchsorted(
            np.cumsum(self.shares)[:-1], (np.arange(count) + rng.random()) / count
        )
        z = sobol_normals(count, self.means.shape[1], rng)
        z[:, 0] *= self.along[own]
        z[:, 1:] *= self.across[own, None]
        mirrors = self._axes - np.eye(1, z.shape[1])
        mirrors = (mirrors / (norm(mirrors, axis=1, keepdims=True) + TINY))[own]
        z -= 2 * np.einsum("ij,ij->i", z, mirrors)[:, None] * mirrors
        return self.means[own] + z + (self.stretch[own, None] - 1) * (z @ self.basis) @ self.basis.T

    def joined(self, other: "Mixture", share: float = _RESERVED) -> "Mixture":
        """Return it with the components of another, which get this share in all."""
        names = ("means", "normals", "along", "across", "stretch")
        parts = {name: np.concatenate([getattr(m, name) for m in (self, other)]) for name in names}
        shares = np.r_[(1 - share) * self.shares, share * other.shares]
        return Mixture(shares, **parts, basis=max(self.basis, other.basis, key=np.size))

    def defended(self, radius: float, basis: Array) -> "Mixture":
        """Return it with tails heavy enough to bound the weights (Hesterberg 1995).

        They reach to the `radius` in all directions at once, and in those of the `basis` alone.
        """
        size, origin = self.means.shape[1], 0 * self.means[:1]
        across = np.maximum(self.across, 1.0) * (1 + 0.5 / np.sqrt(size))
        broad = replace(self, along=np.maximum(self.along, 1.0), across=across)
        spreads = np.sqrt(1 + radius**2 / np.array([size, basis.shape[1] or size]))
        wide = Mixture.around(np.vstack([origin, origin]), spread=np.r_[spreads[0], 1.0])
        wide = replace(wide, stretch=np.r_[1.0, spreads[1]], basis=basis)
        return self.joined(broad, 2 * _RESERVED).joined(wide, 2 * _RESERVED)

    def refitted(self, u: Array, weights: Array, basis: Array) -> "Mixture":
        """Return it after a step of expectation maximization. Its old self counts as two points.

        A mean moves freely along itself and the columns of `basis`, but in the other directions
        only as far as beats the noise (James and Stein 1961).
        """
        nearness = softmax(self.log_densities(u), axis=1)
        owned = nearness * (weights / weights.sum())[:, None]
        masses, others = owned.sum(axis=0), max(u.shape[1] - 1, 1)
        owned /= masses + TINY
        counts = (masses > _RESERVED**2 * self.shares) / (np.sum(owned**2, axis=0) + TINY)
        trust, steps = counts / (counts + 2), owned.T @ u - self.means
        aside = steps - np.sum(steps * self._axes, axis=1, keepdims=True) * self._axes
        aside -= aside @ basis @ basis.T
        seen, noise = np.sum(aside**2, axis=1) * counts / self.across**2, others + 2 * others**0.5
        steps -= aside * (noise / np.maximum(seen, noise))[:, None]
        normals = np.array([_thin_way(u, each) for each in nearness.T])
        moved = replace(self, means=self.means + trust[:, None] * steps, normals=normals)

        along, across = (np.sum(owned * each, axis=0) for each in moved._offsets(u))
        across = across / others + (u.shape[1] == 1)
        # A proposal that is too narrow costs far more than one that is too wide.
        along = np.minimum(2 * along, np.maximum(along, 1))
        shares, count = (1 - _RESERVED) * masses + _RESERVED / masses.size, effective_count(weights)
        return replace(
            moved,
            shares=self.shares + (shares - self.shares) * count / (count + 2 * masses.size),
            along=np.sqrt(self.along**2 + trust * (along - self.along**2)),
            across=np.sqrt(self.across**2 + trust * (across - self.across**2)),
        )


def _thin_way(u: Array, weights: Array) -> Array:
    """Return the normal of the layer in which enough weighted points lie; zeros if in none."""
    if not 1 < u.shape[1] < effective_count(weights) / 2:
        return 0 * u[0]
    variances, ways = np.linalg.eigh(np.cov(u.T, aweights=weights / weights.sum()))
    return ways[:, 0] * (variances[0] < _RESERVED * variances[1])


def effective_count(weights: Array) -> float:
    """Return the number of equal weights that would be as precise (Kish 1965)."""
    return float(1 / np.sum((weights / weights.sum()) ** 2)) if weights.any() else 0.0
