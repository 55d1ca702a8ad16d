"""Sequential approximate programming."""

from rbdo_mdao.drivers._sequential import SequentialDriver


class SAPDriver(SequentialDriver):
    """Sequential approximate programming with PMA (Lopez and Beck 2012): the fewest model runs.

    Each cycle runs the model once for each mode that is near its target, at the point expected to
    be its worst case. The optimizer then works on approximations, within move limits. It takes the
    options of `om.ScipyOptimizeDriver`, and `max_cycles` and `move_limit`.
    """
