"""Validity boundaries as constraints: where the model stops running, or an output jumps."""

import numpy as np

from rbdo_mdao.optimization._local_model import Sample
from rbdo_mdao.optimization._scenario import SEARCH_STEPS, SEARCH_TOL, Side
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability.search._curvature import Curvature
from rbdo_mdao.reliability.search._local import NearestOnSurface, search, visit
from rbdo_mdao.reliability.surrogates._edges import Edge
from rbdo_mdao.reliability.surrogates._runs import Frame

_MEASURED = 0.25  # A boundary that limits the design is measured this near its worst case.


def boundary_side(edge: Edge, seen: Response, target: int, radius: float, measure: bool) -> Side:
    """Return a boundary's tangent at its likeliest point. With `measure`, runs may improve it."""
    limit, flat = edge.limit(seen), Curvature.zero(seen.size)
    centre = visit(limit, np.zeros(seen.size))
    assert centre is not None
    foot = search(limit, NearestOnSurface(2 * radius), centre, flat, SEARCH_TOL, SEARCH_STEPS).point
    x, margin = seen.model_inputs(foot.u), abs(foot.radius - radius)
    if measure and margin < 2 and edge.nearest_point(x) > _MEASURED + min(2 * margin, 0.5):
        frame = Frame(seen, 0)
        edge.measure(frame, frame.padded(foot.u[None]))
        return boundary_side(edge, seen, target, radius, measure=False)
    side = Side(limit, target)
    side.add(Sample(x, *limit.at_inputs(x)), seen, foot.downhill)
    return side
