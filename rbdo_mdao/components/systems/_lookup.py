"""Finding the analyses of a Problem, and their modes."""

from collections import Counter

import openmdao.api as om

from rbdo_mdao.components.analysis._analysis import Analysis
from rbdo_mdao.components.analysis._mode import Mode
from rbdo_mdao.components.systems._reliability_comp import ReliabilityComp
from rbdo_mdao.evaluation import _openmdao_private as private


def reliability_comps(prob: om.Problem) -> list[ReliabilityComp]:
    """Return the components that hold the Problem's analyses."""
    if not isinstance(prob, om.Problem):
        raise TypeError(f"Expected an om.Problem, not {type(prob).__name__}.")
    comps = list(prob.model.system_iter(include_self=True, recurse=True, typ=ReliabilityComp))
    if not comps or any(comp._analysis is None for comp in comps):
        raise ValueError(
            "The Problem has no ReliabilityGroup, or setup() has not been called. For a "
            "deterministic Problem, make a ReliabilityProblem of its factory, and give that."
        )
    return comps


def analyses_of(prob: om.Problem) -> list[Analysis]:
    return [comp._current_analysis() for comp in reliability_comps(prob)]


def is_current(prob: om.Problem) -> bool:
    """Return whether every analysis has the results that a run of the Problem would now give."""
    return all(comp._is_current() for comp in reliability_comps(prob))


def current_analyses(prob: om.Problem) -> list[Analysis]:
    """Return the analyses, having run the Problem if anything changed since it last ran."""
    if not is_current(prob):
        prob.run_model()
    return analyses_of(prob)


def named_modes(analyses: list[Analysis]) -> list[tuple[Analysis, Mode, str]]:
    """Return every mode with a name that is unique in the Problem."""
    modes = [(analysis, mode) for analysis in analyses for mode in analysis.modes.values()]
    uses = Counter(mode.title for _, mode in modes)
    return [
        (analysis, mode, mode.title if uses[mode.title] == 1 else f"{analysis.path}.{mode.title}")
        for analysis, mode in modes
    ]


def margin_constraints(prob: om.Problem) -> dict[str, tuple[Analysis, Mode]]:
    """Return the driver's constraints that hold a mode's margin, each with that mode."""
    constraints = private.declared_optimization(prob.driver)[2]
    indices = {
        f"{comp.pathname}.{name}:{suffix}": (comp._current_analysis(), mode)
        for comp in reliability_comps(prob)
        for name, mode in comp._current_analysis().modes.items()
        for suffix in ("index", "each:index")
    }
    fed = private.connections(prob.model).items()
    margins = {f"{to.rpartition('.')[0]}.margin": indices[of] for to, of in fed if of in indices}
    return {n: margins[m["source"]] for n, m in constraints.items() if m["source"] in margins}
