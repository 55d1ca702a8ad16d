"""How a run ended, in the user's terms."""

from collections.abc import Collection, Sequence

from rbdo_mdao.drivers._approximation import Approximation
from rbdo_mdao.optimization._audit import far_off
from rbdo_mdao.optimization._loop import End, State
from rbdo_mdao.reliability._estimate import Status


class NotSolvedError(Exception):
    """The driver gives up, for the reason in the message."""


def why_unsolved(end: End, state: State, parts: Sequence[Approximation]) -> str:
    problem = state.problem
    if end == "out of cycles" or problem is None:
        return f"not converged in {state.cycles} cycles; raise max_cycles and maxiter, or tol."
    failed = sum(part.analysis.evaluator.calls.failures for part in parts)
    advice = "which count as failures; mend the model there, or bound its inputs with Truncated"
    cause = f"It may be for {failed} failed model runs, {advice}. " if failed else ""
    if end == "stalled":
        return (
            "stalled: however short a step is, it does not gain what the slopes promise. "
            f"{cause}Check the partials and look for a jump in an output, or raise tol, or try "
            "another optimizer."
        )
    rows = problem.violated(problem.here)
    worst, *others = dict.fromkeys(problem.rows.names[rows].tolist())
    short = abs(problem.raw[rows[0]])
    also = f" Also violated: {', '.join(map(repr, others))}." if others else ""
    return (
        f"no feasible design was found; {worst!r} is short by {short:.3g}.{also} "
        f"{cause}Widen the bounds, relax that target, or start from a safer design."
    )


def plateau_of(parts: Sequence[Approximation]) -> str:
    """Describe an entry with a target whose latest analysis found its output clipped, if any."""
    found = (target for part in parts for target in part.targets())
    return next((f"for {e.label!r}, {own.message}." for e, _, own in found if own.clipped), "")


def first_order_verdict(parts: Sequence[Approximation], voiding: Collection[Status]) -> str:
    """Return the message of a success, unless an analysis with a `voiding` status forbids that."""
    for entry, _, own in (target for part in parts for target in part.targets()):
        if own.status in voiding:
            doubt = f"the analysis of {entry.label!r} is {own.status}: {own.message}."
            raise NotSolvedError(f"at the optimum, {doubt}")
    for part in parts:
        if finding := part.exchange and far_off(part.exchange):
            part.analysis.cautions.warn(finding)
            return f"converged, but {finding}"
    caveat = " The targets are met to first order; verify measures them."
    return "converged." + caveat * any(part.exchange for part in parts)
