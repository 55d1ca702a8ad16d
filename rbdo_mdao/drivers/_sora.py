"""Sequential optimization and reliability assessment."""

from rbdo_mdao.drivers._sequential import SequentialDriver
from rbdo_mdao.drivers._trackers import ShiftTracker


class SORADriver(SequentialDriver):
    """Deterministic optimizations at shifted points, between PMA searches (Du and Chen 2004).

    The worst-case point is frozen in standard normal space, which for the mean of a normal variable
    is the classical shift and also serves spreads and other distributions. It takes the options of
    `SAPDriver`.
    """

    _tracker = ShiftTracker
    _inner_tol = 1.0
