"""The g of fresh runs near an edge, where a run itself shows only on which side it lies."""

import numpy as np
from scipy.special import ndtr

from rbdo_mdao._arrays import TINY, Array
from rbdo_mdao.reliability.measurement._probes import BEYOND
from rbdo_mdao.reliability.surrogates._edges import BRACKET
from rbdo_mdao.reliability.surrogates._learned import Learned


def with_learned_edges(learned: Learned, v: Array, g: Array) -> Array:
    """Return each run's g with its own sign, and with the learned distance from the edges."""
    failed = np.minimum(learned.values(v)[0], -TINY)
    return np.where(np.isneginf(g), failed, np.minimum(g, np.maximum(learned.of_edges(v), 0.0)))


def teach_edges(learned: Learned, v: Array, g: Array, count: int) -> None:
    """Measure the edges from the runs at which they were wrong, and then from those most in doubt.

    The side that a run lies on would teach an edge nothing.
    """
    fitted, deciding = learned.values(v)
    errors, nearest = learned.errors(v, deciding), learned.of_sides(v)[:, len(learned.sides) :]
    doubts = errors * ndtr(-abs(fitted) / (errors + TINY)) * (deciding >= len(learned.sides))
    wrong = ((g < 0) != (fitted < 0)) & (np.isneginf(g) | (deciding >= len(learned.sides)))
    chosen = np.argsort(-(doubts + wrong).max(axis=1))[:count]
    for number, edge in enumerate(learned.edges):
        if (own := chosen[nearest[chosen].argmin(axis=1) == number]).size:
            edge.measure(learned.runs.frame, v[own])


def with_measured_edges(learned: Learned, v: Array, g: Array) -> Array:
    """Return each run's g, after a bisection wherever it has failed or an edge decides.

    A failed run shows nothing of the limits, so one just short of the edge stands in for it.
    Another, well beyond the edge, must fail too; if it does not, g is infinite.
    """
    frame, rows, count = learned.runs.frame, learned.runs.rows, len(learned.sides)
    table, g = learned.of_sides(v), g.copy()
    concerned = (np.isneginf(g) | (learned.combined(table)[1] >= count)).any(axis=1)
    nearest = np.where(concerned, table[:, count:].argmin(axis=1), -1)
    for number in np.unique(nearest[concerned]).tolist():
        edge, own = learned.edges[number], np.flatnonzero(nearest == number)
        ways = frame.padded(edge.normals(frame, v[own]))
        t = edge.measure(frame, v[own])
        own, ways, t = (each[~np.isnan(t)] for each in (own, ways, t))
        if not own.size:
            continue
        on = v[own] + t[:, None] * ways
        short = np.where(np.isneginf(g[own]).any(axis=1)[:, None], on - BRACKET * ways, v[own])
        x = frame.inputs(np.vstack([short, on + BEYOND * ways]))
        near, behind = np.split(frame.response.evaluator.values(x, rows=rows)[:, rows], 2)
        table[own, :count] += learned.margins(near, rows) - learned.of_sides(short)[:, :count]
        table[own, count + number] -= learned.of_sides(on)[:, count + number]
        safe = learned.of_runs(behind, rows) >= 0
        edge.is_final &= not safe.any()
        found = np.nan_to_num(learned.combined(table[own])[0], nan=-np.inf)
        g[own] = np.where(safe, np.inf, found)
    return g
