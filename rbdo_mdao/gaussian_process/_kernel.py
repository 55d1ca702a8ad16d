"""A stationary kernel with a length for each variable, and its derivatives.

It is the sum of a Matern 5/2 part, which can follow rough functions, and a Gaussian part, which
learns smooth ones faster. The covariances of gradients are those of Rasmussen and Williams (2006),
section 9.4.
"""

from dataclasses import dataclass

import numpy as np

from rbdo_mdao._arrays import Array


@dataclass(frozen=True)
class Kernel:
    #: One over the square of each variable's length.
    rates: Array
    rough: float
    smooth: float

    def profiles(self, a: Array, b: Array, count: int) -> list[Array]:
        """Return k between two sets of points, and then ``-(1/r) d/dr`` of each one before."""
        scaled = a * self.rates
        squares = np.sum(scaled * a, axis=1)[:, None] + (b * b) @ self.rates - 2 * scaled @ b.T
        s = np.sqrt(5 * np.maximum(squares, 1e-300))
        rough, smooth = self.rough * np.exp(-s), self.smooth * np.exp(-0.5 * squares)
        factors = (
            lambda: 1 + s * (1 + s / 3),
            lambda: 5 / 3 * (1 + s),
            lambda: 25 / 3,
            lambda: 125 / 3 / np.maximum(s, 1e-6),
        )
        return [factor() * rough + smooth for factor in factors[:count]]

    def against(self, a: Array, z: Array, sloped: int) -> Array:
        """Return the covariances of values at `a` with values at `z` and its first gradients."""
        k0, k1 = self.profiles(a, z, 2)
        steps = (a[:, None] - z[:sloped]) * self.rates
        return np.hstack([k0, (k1[:, :sloped, None] * steps).reshape(len(a), -1)])

    def matrix(self, z: Array, sloped: int) -> Array:
        """Return the covariances among the values at `z` and the first `sloped` gradients."""
        top, w = self.against(z, z, sloped), z[:sloped]
        _, k1, k2 = self.profiles(w, w, 3)
        steps = (w[:, None] - w) * self.rates
        blocks = -(k2[..., None] * steps)[..., None] * steps[:, :, None]
        blocks += k1[..., None, None] * np.diag(self.rates)
        bottom = blocks.transpose(0, 2, 1, 3).reshape(w.size, w.size)
        return np.block([[top], [top[:, len(z) :].T, bottom]])

    def by_rates(self, z: Array, sloped: int, weights: Array) -> Array:
        """Return the derivative of ``sum(weights * matrix)`` in the logarithm of each rate."""
        (n, m), g = z.shape, sloped
        _, k1, k2, k3 = self.profiles(z, z, 4)
        mixed, both = weights[:n, n:].reshape(n, g, m), weights[n:, n:].reshape(g, m, g, m)
        gaps = z[:, None] - z[:g]
        steps, own = gaps * self.rates, np.einsum("iaja->ija", both)
        turned = np.einsum("iajb,ijb->ija", both, steps[:g])
        pairs = weights[:n, :n] * k1
        pairs[:, :g] += 2 * k2[:, :g] * np.sum(mixed * steps, axis=2)
        pairs[:g, :g] += k2[:g, :g] * (own @ self.rates)
        pairs[:g, :g] -= k3[:g, :g] * np.sum(turned * steps[:g], axis=2)
        total = np.sum(z * (pairs @ z), axis=0) - (pairs.sum(0) + pairs.sum(1)) @ (z * z) / 2
        total += 2 * np.einsum("ij,ija->a", k1[:, :g], mixed * gaps)
        total += np.einsum("ij,ija->a", k1[:g, :g], own)
        total -= 2 * np.einsum("ij,ija->a", k2[:g, :g], turned * gaps[:g])
        return total * self.rates

    def values(self, a: Array, z: Array, by_value: Array, by_slope: Array) -> Array:
        """Return ``against(a, z) @ weights``, for weights split in shapes (n, c) and (g, m, c)."""
        if not (g := len(by_slope)):
            return self.profiles(a, z, 1)[0] @ by_value
        k0, k1 = self.profiles(a, z, 2)
        pulls = by_slope * self.rates[:, None]
        summed = (k1[:, :g] @ pulls.reshape(g, -1)).reshape(*a.shape, by_value.shape[1])
        shifts = np.einsum("ja,jac->jc", z[:g], pulls)
        return k0 @ by_value + np.einsum("ia,iac->ic", a, summed) - k1[:, :g] @ shifts

    def gradients(self, a: Array, z: Array, by_value: Array, by_slope: Array) -> Array:
        """Return the derivative in `a` of one column of `values`."""
        g, pulls = len(by_slope), by_slope * self.rates
        _, k1, k2 = self.profiles(a, z, 3)
        pairs = k1 * by_value
        pairs[:, :g] += k2[:, :g] * (a @ pulls.T - np.sum(z[:g] * pulls, axis=1))
        return k1[:, :g] @ pulls + self.rates * (pairs @ z - a * pairs.sum(axis=1, keepdims=True))
