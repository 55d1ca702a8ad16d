"""Leads: runs that the other runs do not explain, safe or not, and what looking into them shows.

The way from the centre to a lead is scanned. If the output is smooth along it, the fit was merely
poor, and has more runs now. If not, the direction in which it breaks is found and scanned too.
"""

from dataclasses import dataclass, field
from itertools import chain
from weakref import WeakKeyDictionary

import numpy as np
from numpy.linalg import norm
from scipy.ndimage import median_filter

from rbdo_mdao._arrays import TINY, Array
from rbdo_mdao.evaluation._evaluator import Evaluator
from rbdo_mdao.reliability._limit_state import LimitState, OutputLimit, sides_of
from rbdo_mdao.reliability._noise import WITHIN
from rbdo_mdao.reliability.measurement._probes import BEYOND, Probes
from rbdo_mdao.reliability.surrogates._chart import Jump
from rbdo_mdao.reliability.surrogates._edges import account_for, across_jump, edges_of
from rbdo_mdao.reliability.surrogates._failed_runs import outputs_at
from rbdo_mdao.reliability.surrogates._learned import Learned
from rbdo_mdao.reliability.surrogates._past_runs import MOST_DIRECTIONS
from rbdo_mdao.reliability.surrogates._runs import Frame
from rbdo_mdao.reliability.surrogates._selection import orthonormal

#: A residual of this share of the margin makes a lead.
VISIBLE = 0.03
_IN_VAIN = 3  # After so many leads have shown nothing, one must stand out more than those.
_STRIDES = 8  # of a scan, and the halvings of one of those that tell a jump
_SAME_JUMP = 0.25  # in u
_ORDER = 4  # of the differences that tell a break from a smooth bend


@dataclass
class Findings:
    """What is known of one output, at any design."""

    #: Unit vectors in u: first one across each feature, and then the output's usual slope.
    directions: list[Array] = field(default_factory=list)
    #: About where each feature fails most probably.
    regions: list[Array] = field(default_factory=list)
    #: The distance of each that is no mere kink, but a step, a dip or a peak.
    rough: list[float] = field(default_factory=list)
    jumps: list[Jump] = field(default_factory=list)
    looked_into: list[bytes] = field(default_factory=list)

    def basis(self, size: int) -> Array:
        return orthonormal(np.reshape(self.directions, (-1, size)))


_FINDINGS: WeakKeyDictionary[Evaluator, dict[int, Findings]] = WeakKeyDictionary()


def findings_of(limits: list[LimitState]) -> Findings:
    """Return those of all the outputs of some events."""
    known = _FINDINGS.get(limits[0].response.evaluator, {})
    rows = sorted({side.row for limit in limits for side in sides_of(limit)} & known.keys())
    fields = zip(*(vars(known[row]).values() for row in rows), strict=True)
    return Findings(*([*chain(*parts)] for parts in fields))


def surprises(learned: Learned) -> Array:
    """Return each run's residual in each limit beyond the noise, as a share of the margin at stake.

    It is infinite for a failed run, unless that lies beyond a known edge.
    """
    runs, response = learned.runs, learned.runs.frame.response
    noise = [WITHIN * response.noise_level(side.row, side.bound) for side in learned.sides]
    sizes = (1 + abs(runs.margins(learned.sides)) / learned.units) / 2
    shares = np.maximum(abs(learned.residuals) - 2 * np.divide(noise, learned.units), 0) / sizes
    edged = np.any(
        [np.zeros(len(shares), bool), *(e.explains(runs.x) for e in learned.edges)], axis=0
    )
    return np.where(np.isnan(shares), np.where(edged[:, None], 0.0, np.inf), shares)


def explained_probes(learned: Learned) -> int:
    """Return at how many the fit is good enough for a feature to stand out."""
    return int(np.sum(surprises(learned)[learned.runs.probed].max(axis=1) < 2 * VISIBLE))


def follow_leads(learned: Learned, probes: Probes) -> bool:
    """Look into leads until one shows something new, and return whether one did."""
    runs, frame = learned.runs, learned.runs.frame
    size, known = frame.response.size, _FINDINGS.setdefault(frame.response.evaluator, {})
    shares = surprises(learned)
    worst, columns = shares.max(axis=1), shares.argmax(axis=1)
    usual = np.median(np.r_[np.minimum(worst[runs.probed], 1.0), VISIBLE]) + TINY
    here = runs.probed | (runs.remoteness < 0.5)
    for edge in (edge for edge in learned.edges if edge.is_final and edge.row in runs.rows):
        worked = here & ~np.isnan(runs.y[:, runs.rows == edge.row][:, 0])
        if edge.gives_way(frame, runs.v[worked]):
            return True
    failed = 0
    for i in np.lexsort((norm(runs.v, axis=1), -worst, ~here)):
        bar = usual * sorted([0.0] * _IN_VAIN + probes.in_vain)[-_IN_VAIN]
        if not (here[i] and worst[i] > max(VISIBLE, bar)):
            break
        side, key, u = learned.sides[columns[i]], runs.x[i].tobytes(), runs.v[i, :size]
        own = known.setdefault(side.row, Findings())
        if key in own.looked_into or (np.isinf(worst[i]) and (failed := failed + 1) > _IN_VAIN):
            continue
        residual = abs(learned.residuals[i, columns[i]]) * learned.units[columns[i]]
        news = _Look(frame, side, own, probes.index + BEYOND).into(u, residual)
        own.looked_into.append(key)
        if news:
            return True
        probes.in_vain += [worst[i] / usual] * bool(np.isfinite(worst[i]))
    return False


@dataclass(frozen=True)
class _Look:
    frame: Frame
    side: OutputLimit
    findings: Findings
    reach: float

    def into(self, u: Array, residual: float) -> bool:
        """Return whether a lead, whose residual is NaN if the run failed, shows something new."""
        centre, g = self._at(np.array([0 * u, u]))
        crashed, smooth = np.isnan(residual) and not np.isnan(g), self.frame.response.law.smooth
        if crashed or np.isnan(centre) or not smooth:
            return False
        if np.isnan(g) and account_for(self.side, u):
            return True
        basis = self.findings.basis(u.size)
        if basis.shape[1] >= MOST_DIRECTIONS:
            return False
        # A new direction costs many runs here, and one run shows whether the known ones will do.
        if basis.size and u.size > MOST_DIRECTIONS:
            [projected] = self._at((basis @ (u @ basis))[None])
            if abs(projected - g) < residual / 2 or np.isnan([projected, g]).all():
                return False
        scan = self._at(np.outer(t := np.linspace(0, 1, _STRIDES + 1), u))
        noise = 2**_ORDER * self.frame.response.noise_level(self.side.row, self.side.bound)
        breaks = np.nan_to_num(abs(np.diff(scan, _ORDER)), nan=np.inf)
        if breaks.max() < np.fmax(residual / _STRIDES, 2 * noise):
            return False
        window = np.argmax(breaks) + np.arange(_ORDER + 1)
        return self._learn_break(u, t[window], scan[window])

    def _at(self, u: Array) -> Array:
        return self.side.of_outputs(outputs_at(self.frame, self.frame.padded(u), self.side.rows))

    def _learn_break(self, u: Array, t: Array, g: Array) -> bool:
        """Close in on a break in a scan, and return whether its direction is new."""
        trend, known = np.nan_to_num((g[1] - g[0]) / (t[1] - t[0])), self.findings

        def excess() -> Array:
            ends = np.diff(np.isnan(g)) / TINY
            return np.maximum(np.nan_to_num(abs(np.diff(g) - trend * np.diff(t))), ends)

        slope = np.nan_to_num(self.side.gradient(0 * u))
        for _ in range(_STRIDES):
            i, whole = np.argmax(excess()), excess().max()
            t = np.insert(t[i : i + 2], 1, t[i : i + 2].mean())
            g = np.insert(g[i : i + 2], 1, self._at(t[1] * u[None]))
            if excess().max() < (1 - 1 / _ORDER) * whole:  # It is steep, and no jump.
                steep = t[np.argmax(excess()) :][:2].mean() * u
                return self._profile(np.nan_to_num(self.side.gradient(steep)) - slope, steep, slope)
        here = self.frame.response.transform.to_x(t[1] * u[None])
        if any(abs(jump.heights(here)) < _SAME_JUMP for jump in known.jumps):
            return False
        if (normal := across_jump(self.frame, self.side, t[0] * u, t[-1] * u)) is None:
            return True
        known.jumps.append(Jump(self.frame.response.transform, normal, t[1] * u @ normal))
        self._profile(normal, u, slope)
        return True

    def _profile(self, way: Array, toward: Array, slope: Array) -> bool:
        """Scan across a feature if it is new, and note its shape and its likeliest failure."""
        way, known = way * np.sign(way @ toward) / (norm(way) + TINY), self.findings
        if not way.any() or any(each @ way > 1 - VISIBLE for each in known.directions[::2]):
            return False
        t = np.linspace(0, self.reach, 2 * _STRIDES + 1)
        for edge in (edge for edge in edges_of(self.side) if edge.is_final):  # It is no feature.
            past = edge.explains(self.frame.inputs(self.frame.padded(np.outer(t, way))))
            t = t * max(int(past.argmax()) - 1, 1) / (t.size - 1) if past.any() else t
        g = self._at(np.outer(t, way))
        g = np.nan_to_num(g, nan=-abs(centre := g[0]))
        # A running median takes out the bends of a smooth curve. Those of a kink have one sign.
        bends = np.diff(g, 2) - median_filter(np.diff(g, 2), _STRIDES + 1, mode="nearest")
        bends *= bends * np.diff(g, 2) > 0  # A curve that only bends less does not turn back.
        if min(bends.max(), -bends.min()) > VISIBLE * abs(g[0]) / 2:
            known.rough.append(float(t[np.argmax(abs(bends))]))
            for _ in range(_STRIDES):  # The bottom of a narrow dip lies between two strides.
                i = np.argmax(np.diff(np.diff(g) / np.diff(t)))
                more = (t[i : i + 2] + t[i + 1 :][:2]) / 2
                t, kept = np.unique(np.r_[t, more], return_index=True)
                g = np.r_[g, np.nan_to_num(self._at(np.outer(more, way)), nan=-abs(centre))][kept]
        # From each point, the usual slope leads on to failure.
        usual = slope - (slope @ way) * way
        onward = np.minimum(np.maximum(g, 0), norm(usual) * self.reach) / (usual @ usual + TINY)
        points = np.outer(t, way) - np.outer(onward, usual)
        left = np.maximum(g - norm(usual) * self.reach, 0)
        best = points[np.lexsort((norm(points, axis=1), left))[0]]
        known.regions += [best] if best.any() else []
        known.directions += [way, slope / (norm(slope) + TINY)]
        return True
