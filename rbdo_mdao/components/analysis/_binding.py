"""Which method answers each failure mode and each request for moments, given the inputs' law."""

from dataclasses import replace
from functools import partial

from rbdo_mdao.components.analysis._mode import Entry, Located, Mode, bind_mode, bind_system
from rbdo_mdao.components.analysis._variables import Variables
from rbdo_mdao.components.declaring._statements import DeclaredMoments, Statements
from rbdo_mdao.reliability._conditional import Conditional, Evidence
from rbdo_mdao.reliability._limit_state import Response
from rbdo_mdao.reliability._method import Method
from rbdo_mdao.reliability.methods._form import FORM
from rbdo_mdao.reliability.methods._gpce import GPCE
from rbdo_mdao.reliability.methods._monte_carlo import MonteCarlo
from rbdo_mdao.reliability.methods._quantile import Quantile
from rbdo_mdao.reliability.moments._quadrature import Quadrature


def bound_modes(
    declared: Statements, variables: Variables, located: Located, method: Method | None
) -> dict[str, Mode]:
    law = variables.law
    if method is None and law.stepped and not law.tabulated:
        method = GPCE()
    if declared.tests and not (method and "pf" in method._outputs):
        method = FORM()
    modes = {
        name: bind_mode(mode, located, method, declared.systems.values())
        for name, mode in declared.modes_and_tests.items()
    }
    for system in declared.systems_in_order():
        modes[system.name] = bind_system(system, modes, method)
    # A rejection is conditional on the measurements, and on the tests that were declared before.
    order = sorted(declared.tests, key=lambda name: not declared.tests[name].measured)
    tests = [modes[name] for name in order]
    measurements = sum(test.measured for test in declared.tests.values())
    for name, mode in modes.items():
        if before := tests[: order.index(name)] if name in order else tests:
            modes[name] = _given(mode, before, measurements)
    for mode in modes.values():
        if mode.method._needs_smooth_law and not law.smooth:
            kind = type(mode.method.by if isinstance(mode.method, Quantile) else mode.method)
            what = "add_joint" if law.tabulated else f"the steps of {law.stepped[0]!r}"
            raise ValueError(
                f"{kind.__name__}, the method of {mode.title!r}, needs continuous marginals "
                f"and cannot serve {what}. Use method=GPCE() or method=MonteCarlo()."
            )
        if mode.entries[0].confidence and not variables.unknowns.fits:
            raise ValueError(
                f"{mode.title!r} has a confidence, but no distribution comes from fit(), so "
                "nothing is uncertain. Give add_random a fit, or leave the confidence out."
            )
    return {name: modes[name] for name in (*declared.modes, *declared.systems)}


def _given(mode: Mode, tests: list[Mode], measurements: int) -> Mode:
    if "pf" not in mode.method._outputs:
        raise ValueError(
            f"{type(mode.method).__name__}, the method of {mode.title!r}, gives no probability, "
            "which a test needs. Use FORM or sampling."
        )
    title = f"the test {' and '.join(repr(test.title) for test in tests)}"

    def limit(entry: Entry, response: Response) -> Conditional:
        rejections = tuple(each.limit(response) for t in tests for each in t.members or t.entries)
        return Conditional.of(entry.limit(response), Evidence(title, rejections, measurements))

    entries = [replace(entry, limit=partial(limit, entry)) for entry in mode.entries]
    return replace(mode, entries=entries, series=False, unions=(), is_conditional=True)


def method_for_moments(
    of: DeclaredMoments, variables: Variables, method: Method | None
) -> Method | Quadrature:
    if method and method._gives_moments:
        return method
    if not variables.law.smooth:
        return MonteCarlo(samples=4096)
    return Quadrature(of.rtol, of.max_calls)
