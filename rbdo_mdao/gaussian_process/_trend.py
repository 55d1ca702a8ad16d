"""The polynomial part of a Gaussian process, whose coefficients have a variance for each group."""

import numpy as np

from rbdo_mdao._arrays import Array

_POWERS = 3


class Trend:
    """Terms ``s[i]**p * s[j]``, where s holds the variables, a few `directions` of them, and 1.

    Higher powers are given only to single variables and to the directions, which are those in which
    the outputs change most. Any more would outnumber the runs.
    """

    def __init__(self, directions: Array) -> None:
        self._forms = np.vstack([np.eye(directions.shape[1]), directions])
        size, one = directions.shape[1], len(self._forms)
        each, ridges = range(size), range(size, one)
        groups = [
            [(i, 1, one) for i in each],
            [(i, 2, one) for i in each],
            [(i, 1, j) for i in each for j in range(i)],
            [(i, 3, j) for i in each for j in (one, i)],
            [(i, 1, j) for i in ridges for j in each],
            [(i, p, i) for i in ridges for p in (1, 2, 3)],
        ]
        #: The group of each term. The first is the linear one.
        self.groups = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        self.counts = np.array([max(len(group), 1) for group in groups])
        first, powers, self._second = np.array([term for group in groups for term in group]).T
        self._first = (powers - 1) * one + first

    def __call__(self, z: Array) -> Array:
        """Return every term at each point."""
        powers, s = self._factors(z)
        return powers[:, self._first] * s[:, self._second]

    def slopes(self, z: Array) -> Array:
        """Return the derivative of every term, with a row for each point and variable."""
        powers, s = self._factors(z)
        forms = np.vstack([self._forms, np.zeros(z.shape[1])]).T
        first = forms[:, self._first % len(self._forms)]
        rising = self._rising(s)[:, self._first] * s[:, self._second]
        slopes = rising[:, None] * first + powers[:, None, self._first] * forms[:, self._second]
        return slopes.reshape(z.size, self.groups.size)

    def packed(self, coefficients: Array) -> Array:
        """Return a column of coefficients for each output in the form that evaluates fastest."""
        one = len(self._forms)
        table = np.zeros((_POWERS * one, one + 1, coefficients.shape[1]))
        table[self._first, self._second] = coefficients
        return table

    def values(self, z: Array, packed: Array) -> Array:
        powers, s = self._factors(z)
        summed = (powers @ packed.reshape(len(packed), -1)).reshape(*s.shape, packed.shape[2])
        return np.einsum("ij,ijc->ic", s, summed)

    def gradients(self, z: Array, packed: Array) -> Array:
        """Return the derivative of `values`, for one output."""
        powers, s = self._factors(z)
        first = (self._rising(s) * (s @ packed.T)).reshape(len(z), _POWERS, -1).sum(axis=1)
        return (first + (powers @ packed)[:, :-1]) @ self._forms

    def _factors(self, z: Array) -> tuple[Array, Array]:
        s = z @ self._forms.T
        return np.hstack([s, s * s, s * s * s]), np.hstack([s, np.ones((len(z), 1))])

    @staticmethod
    def _rising(with_one: Array) -> Array:
        s = with_one[:, :-1]
        return np.hstack([np.ones(s.shape), 2 * s, 3 * s * s])
