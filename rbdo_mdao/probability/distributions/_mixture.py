"""A law that is one of several, each with its own probability."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, logsumexp

from rbdo_mdao._arrays import Array
from rbdo_mdao.probability._special import (
    REACH,
    finite_exp,
    log_phi,
    solve_increasing,
    z_from_tails,
)
from rbdo_mdao.probability.distributions._families import as_distribution
from rbdo_mdao.probability.distributions._parameters import Distribution, Rule, Values, as_numbers
from rbdo_mdao.probability.marginals._closed_forms import Bound, Flags, Marginal


class Mixture(Distribution):
    """A variable that follows one of `parts`, with the probabilities `weights`.

    A part is a continuous distribution, or a plain number that the variable then equals.

    Examples
    --------
    >>> snow = Mixture([0, Gumbel(mean=30, std=6)], [0.9, 0.1])
    """

    _parts: dict[str, Distribution]
    _atoms: Array
    _weights: Array  # of the parts, and then of the atoms
    _text: str

    def __init__(self, parts: Sequence[Any], weights: ArrayLike) -> None:
        shares = as_numbers(weights, "Mixture: weights")
        if not isinstance(parts, Sequence | np.ndarray) or shares.shape != (len(parts),):
            raise ValueError(f"Mixture: give a list of parts and one weight each, not {weights!r}.")
        if not ((shares >= 0).all() and abs(shares.sum() - 1) < 1e-6):
            raise ValueError(
                f"Mixture: weights={shares.tolist()} are probabilities, so give numbers from 0 up "
                "that sum to 1."
            )
        kept = [(part, w) for part, w in zip(parts, shares / shares.sum(), strict=True) if w]
        atoms = [(float(part), w) for part, w in kept if isinstance(part, Real)]
        laws = [(as_distribution(part), w) for part, w in kept if not isinstance(part, Real)]
        for law in (law for law, _ in laws if law._has_atoms):
            raise TypeError(f"Mixture: {law!r} is not continuous; list its values as parts.")
        if not np.isfinite([x for x, _ in atoms]).all() or not (laws or len(dict(atoms)) > 1):
            raise ValueError(f"Mixture: parts={parts!r} must be finite, and not all one value.")
        vars(self).update(
            _parts={f"parts[{i}]": law for i, (law, _) in enumerate(laws)},
            _atoms=np.array([x for x, _ in atoms]),
            _weights=np.array([w for _, w in (*laws, *atoms)]),
            _has_atoms=bool(atoms),
            _is_discrete=not laws,
            _text=f"Mixture({list(parts)!r}, {shares.tolist()})",
        )
        inherited = (law._inherited(name).items() for name, law in self._parts.items())
        super().__init__(**{name: value for each in inherited for name, value in each}, unit=1.0)

    def __repr__(self) -> str:
        return self._text

    def _family(self) -> Hashable:
        parts = tuple(part._family() for part in self._parts.values())
        return super()._family(), parts, self._atoms.tobytes(), self._weights.tobytes()

    def _native(self, given: Values) -> tuple[Array, ...]:
        own = [part._native_within(name, given) for name, part in self._parts.items()]
        vars(self)["_counts"] = [len(each) for each in own]
        return *(parameter for each in own for parameter in each), given["unit"]

    def _marginal(self, *native: Array) -> Marginal:
        ends = np.cumsum([0, *vars(self)["_counts"]])
        pairs = zip(self._parts.values(), ends, ends[1:], strict=False)
        parts = [part._marginal(*native[start:end]) for part, start, end in pairs]
        return MixtureMarginal(parts, self._atoms, self._weights)

    def _rules(self) -> Iterator[Rule]:
        for name, part in self._parts.items():
            yield from part._rules_within(name)


@dataclass
class MixtureMarginal(Marginal):
    """The native parameters are those of the parts, and then one that has no effect."""

    parts: list[Marginal]
    atoms: Array
    weights: Array

    reach = REACH

    def to_x(self, z: Array) -> Array:
        z = np.clip(z, -REACH, REACH)
        # The quantile lies between the least and the greatest of the parts'.
        ends = [*(part.to_x(z) for part in self.parts), *(np.full(z.shape, a) for a in self.atoms)]
        low, high = np.min(ends, axis=0), np.max(ends, axis=0)
        for atom in self.atoms:
            at = np.full((1, z.shape[-1]), atom)
            first, last = (self._z(at, share)[0] for share in (0.0, 1.0))
            low = np.where(z > first, np.maximum(low, atom), low)
            high = np.where(z <= last, np.minimum(high, atom), high)
        width = np.maximum(high - low, 0.0)

        def residual(t: Array) -> tuple[Array, Array]:
            x = low + t * width
            own = np.clip(self.to_z(x), -2 * REACH, 2 * REACH)
            slope = width * finite_exp(self._log_density(x) - log_phi(own))
            return np.where(width > 0, own - z, 0.0), slope

        half = np.full(z.shape, 0.5)
        return low + width * solve_increasing(residual, half, 0 * half, 2 * half)

    def to_z(self, x: Array) -> Array:
        return self._z(x, 0.5)

    def log_density(self, z: Array) -> Array:
        x = self.to_x(z)
        return np.where(np.isin(x, self.atoms), np.inf, np.maximum(self._log_density(x), -700.0))

    def tangents(self, z: Array) -> list[Array]:
        return self._shared(z, "tangents")

    def scores(self, z: Array) -> list[Array]:
        return self._shared(z, "scores")

    def support(self) -> tuple[Bound, Bound]:
        lower, upper = zip(
            *(p.support() for p in self.parts), *((a, a) for a in self.atoms), strict=True
        )
        return np.min(np.broadcast_arrays(*lower), axis=0), np.max(np.broadcast_arrays(*upper), 0)

    def moves_support(self) -> Flags:
        return *(flag for part in self.parts for flag in part.moves_support()), False

    def expectation(self, size: int) -> Array:
        means = [
            *(part.expectation(size) for part in self.parts),
            *np.outer(self.atoms, np.ones(size)),
        ]
        return self.weights @ np.array(means)

    def expectation_tangents(self, size: int) -> list[Array]:
        pairs = zip(self.weights, self.parts, strict=False)
        return [
            *(w * t for w, part in pairs for t in part.expectation_tangents(size)),
            np.zeros(size),
        ]

    def _z(self, x: Array, share: float) -> Array:
        """Return z, with this share of an atom at x itself counted as lying below."""
        normals = [part.to_z(x) for part in self.parts]
        below = [np.where(x == atom, share, x > atom) for atom in self.atoms]
        weights = np.log(self.weights).reshape(-1, *[1] * x.ndim)
        with np.errstate(divide="ignore"):
            lower = [*map(log_ndtr, normals), *np.log(below)]
            upper = [*(log_ndtr(-z) for z in normals), *(np.log1p(-each) for each in below)]
        return z_from_tails(*(np.logaddexp.reduce(weights + tail) for tail in (lower, upper)))

    def _densities(self, x: Array) -> tuple[list[Array], Array]:
        """Return each part's own z at x, and the logarithm of what it adds to the density."""
        normals = [part.to_z(x) for part in self.parts]
        inside = [np.where(abs(z) < REACH, z, 0.0) for z in normals]
        logs = [
            np.where(abs(z) < REACH, np.log(weight) + part.log_density(safe), -np.inf)
            for weight, part, z, safe in zip(
                self.weights, self.parts, normals, inside, strict=False
            )
        ]
        return inside, np.array([*logs, np.full(x.shape, -1e300)])

    def _log_density(self, x: Array) -> Array:
        return np.logaddexp.reduce(self._densities(x)[1])

    def _shared(self, z: Array, what: str) -> list[Array]:
        """Return the parts' tangents or scores, each times its share of the density."""
        x = self.to_x(z)
        normals, logs = self._densities(x)
        shares = np.exp(logs - logsumexp(logs, axis=0)) * ~np.isin(x, self.atoms)
        triples = zip(shares, self.parts, normals, strict=False)
        return [*(s * each for s, p, own in triples for each in getattr(p, what)(own)), 0 * x]
