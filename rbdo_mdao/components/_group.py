"""The group that adds reliability constraints to an OpenMDAO model."""

import re

import numpy as np
import openmdao.api as om

from rbdo_mdao.components._analysis import Analysis
from rbdo_mdao.components._constraint_comp import ProbabilisticConstraintComp
from rbdo_mdao.components._owner import AnalysisOwner
from rbdo_mdao.components._reliability_comp import ReliabilityComp


class ReliabilityGroup(AnalysisOwner, om.Group):
    """Reliability analyses of a model, and a constraint for each target.

    Parameters
    ----------
    model : callable, OpenMDAOModel or FunctionModel
        The model to analyse. A callable, such as a class, takes no arguments and returns an
        OpenMDAO System.
    method : Method, optional
        For modes that name none. By default `PMA` with a target and `FORM` without.
    executor : int or concurrent.futures.Executor, optional
        A number of local processes, or any executor, to run the model in parallel.
    journal : path, optional
        A file that keeps every finished run, from which a restart carries on.

    Notes
    -----
    The inputs are the parameters and the names used in distributions. Each mode has the outputs
    ``name:pf`` and ``name:beta``, or ``name:quantile``, as its method gives them. A target adds
    ``name:margin``, about the reliability index less the target, constrained to be at least 0.

    Examples
    --------
    >>> import rbdo_mdao as rb
    >>> rel = rb.ReliabilityGroup(rb.FunctionModel(lambda r, s: {"g": r - s}, ["g"]))
    >>> rel.add_random("r", rb.Lognormal(mean="strength", cov=0.1))
    >>> rel.add_random("s", rb.Gumbel(mean=100, std=20))
    >>> rel.add_failure_mode("g", pf=1e-4)
    """

    def setup(self) -> None:
        # The group binds the model, because the shapes of its constraints come from there.
        self._analysis = analysis = self._bind()
        self.add_subsystem("analysis", _GroupAnalysisComp(analysis, self), promotes=["*"])
        for number, (name, mode) in enumerate(analysis.modes.items()):
            if not mode.has_target:
                continue
            targets = np.reshape([entry.target for entry in mode.entries], mode.shape)
            self.add_subsystem(
                f"margin{number}_{re.sub('[^A-Za-z0-9]', '_', name)}",
                ProbabilisticConstraintComp(beta=targets, shape=mode.shape),
                promotes=[("index", f"{name}:index"), ("margin", f"{name}:margin")],
            )
            self.add_constraint(f"{name}:margin", lower=0.0)


class _GroupAnalysisComp(ReliabilityComp):
    """A `ReliabilityComp` for an analysis that its group has already bound."""

    def __init__(self, analysis: Analysis, group: ReliabilityGroup) -> None:
        super().__init__(group.options["model"], group.options["method"])
        self._given = analysis

    def _bind(self) -> Analysis:
        return self._given
