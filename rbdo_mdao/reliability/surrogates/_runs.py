"""The model runs that surrogates are fitted to, and where they lie as seen from a design."""

from math import prod
from weakref import WeakKeyDictionary

import numpy as np

from rbdo_mdao._arrays import Array
from rbdo_mdao.evaluation._evaluator import Evaluator
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability.sampling._points import normal_points

#: A deterministic parameter is varied by this share of its size, which gives it partials.
_PARAMETER_SPREAD = 0.05
_PILOT = 256
_OUTSIDE, _EDGE = 1e3, 3.0  # The v of a point beyond the support, and its least remoteness.


class Runs:
    """Every run made for a surrogate of one model, at whichever design and for whichever mode."""

    def __init__(self, inputs: int, outputs: int) -> None:
        self.x, self.y = np.zeros((0, inputs)), np.zeros((0, outputs))
        self._seen: set[bytes] = set()

    def add(self, evaluator: Evaluator, x: Array) -> int:
        """Run the model at the points that are new, and return their number."""
        new = {point.tobytes(): point for point in x if point.tobytes() not in self._seen}
        if new:
            x = np.array(list(new.values()))
            self.x, self.y = np.vstack([self.x, x]), np.vstack([self.y, evaluator.values(x)])
            self._seen.update(new)
        return len(new)


_RUNS: WeakKeyDictionary[Evaluator, Runs] = WeakKeyDictionary()


def runs_of(response: Response, *, shared: bool) -> Runs:
    """Return the runs of a response's model so far, or else an empty set."""
    outputs = sum(prod(output.shape) for output in response.evaluator.outputs)
    empty = Runs(response.size + response.passed.size, outputs)
    return _RUNS.setdefault(response.evaluator, empty) if shared else empty


class Frame:
    """Coordinates v around one design: u, and then the passed parameters in units of a spread.

    A table of samples has no u to go back to, so its points are located by whitening.
    """

    def __init__(self, response: Response, seed: int) -> None:
        self.response, self._seed = response, seed
        self.size = response.size + response.passed.size
        self._fixed = response.p[response.passed]
        sizes = np.maximum(abs(self._fixed), response._least_size[response.passed])
        self._spread = _PARAMETER_SPREAD * np.where(sizes > 1e-200, sizes, 1.0)
        self._pilot_u = np.vstack(list(normal_points(_PILOT, response.size, seed)))
        self.pilot = x = response.transform.to_x(self._pilot_u)
        self._mean, std = x.mean(axis=0), x.std(axis=0)
        std = np.where(std > 0, std, 1.0)
        standard = (x - self._mean) / std
        variances, axes = np.linalg.eigh(standard.T @ standard / _PILOT)
        self._whiten = axes / np.sqrt(np.maximum(variances, 1e-2)) / std[:, None]

    def draw(self, count: int, stream: int) -> Array:
        """Return standard normal points v; each stream gives others."""
        return np.vstack(list(normal_points(count, self.size, (self._seed, stream))))

    def padded(self, u: Array) -> Array:
        """Return v for points u at the design's own parameters."""
        return np.concatenate([u, np.zeros((*u.shape[:-1], self._fixed.size))], axis=-1)

    def inputs(self, v: Array) -> Array:
        n = self.response.size
        return np.c_[self.response.transform.to_x(v[:, :n]), self._fixed + self._spread * v[:, n:]]

    def locate(self, x: Array) -> Array:
        """Return v for model inputs. A point outside the support lies very far away."""
        n = self.response.size
        if not self.response.law.tabulated and len(x):
            with np.errstate(all="ignore"):
                u = self.response.transform.to_u(x[:, :n])
        else:
            u = (x[:, :n] - self._mean) @ self._whiten
        v = np.c_[u, (x[:, n:] - self._fixed) / self._spread]
        return np.clip(np.nan_to_num(v, nan=_OUTSIDE), -_OUTSIDE, _OUTSIDE)

    def remoteness(self, x: Array, v: Array) -> Array:
        """Return the distance of located points; finite even where this design has no support."""
        n = self.response.size
        whitened = np.sum(((x[:, :n] - self._mean) @ self._whiten) ** 2, axis=1)
        inside = abs(v[:, :n]).max(axis=1, initial=0.0) < _OUTSIDE
        own = np.where(inside, np.sum(v[:, :n] ** 2, axis=1), np.maximum(whitened, _EDGE**2))
        return np.sqrt(own + np.sum(v[:, n:] ** 2, axis=1))

    def distance(self, other: Response) -> float:
        """Return by about how many standard deviations another design moves the model's inputs."""
        moved = (other.transform.to_x(self._pilot_u[:16]) - self.pilot[:16]) @ self._whiten
        shift = (other.p[other.passed] - self._fixed) / self._spread
        return float(np.sqrt(np.sum(moved**2) / 16 + shift @ shift))

    def log_floors(self) -> Array:
        """Return a tiny size for each positive input that its logarithm makes less skew, else 0."""
        x = self.pilot
        positive = (self.response.transform.support[0] >= 0) & (x > 0).all(axis=0)
        logs = np.log(np.where(positive, x, 1.0))
        helps = positive & (_skew(logs) < _skew(x)) & (self.response.transform.support[1] > 1e300)
        return 1e-4 * np.r_[helps * np.median(x, axis=0), np.maximum(self._fixed, 0.0)]


def _skew(x: Array) -> Array:
    deviations = x - x.mean(axis=0)
    return abs(np.mean((deviations / np.maximum(x.std(axis=0), 1e-300)) ** 3, axis=0))


def closeness(v: Array, centre: Array | float, spread: float) -> Array:
    """Return 1 for points typical of a normal cloud, falling smoothly to 0 outside it."""
    size = v.shape[1]
    excess = (np.sum((v - centre) ** 2, axis=1) / spread**2 - size) / np.sqrt(2 * size)
    return (1 + (np.maximum(excess, 0) / 2) ** 2) ** -2.0


def rms(residuals: Array, weights: Array) -> Array:
    return np.sqrt(np.average(residuals**2, axis=0, weights=weights))
