"""Which method answers each failure mode and each request for moments, given the inputs' law."""

from rbdo_mdao.components.analysis._mode import Located, Mode, bind_mode, bind_system
from rbdo_mdao.components.analysis._variables import Variables
from rbdo_mdao.components.declaring._statements import DeclaredMoments, Statements
from rbdo_mdao.reliability._method import Method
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
    modes = {
        name: bind_mode(mode, located, method, declared.systems.values())
        for name, mode in declared.modes.items()
    }
    for system in declared.systems_in_order():
        modes[system.name] = bind_system(system, modes, method)
    for mode in modes.values():
        if mode.method._needs_smooth_law and not law.smooth:
            name = type(mode.method.by if isinstance(mode.method, Quantile) else mode.method)
            what = "add_joint" if law.tabulated else f"the steps of {law.stepped[0]!r}"
            raise ValueError(
                f"{name.__name__}, the method of {mode.title!r}, needs continuous marginals "
                f"and cannot serve {what}. Use method=GPCE() or method=MonteCarlo()."
            )
        if mode.entries[0].confidence and not variables.unknowns.fits:
            raise ValueError(
                f"{mode.title!r} has a confidence, but no distribution comes from fit(), so "
                "nothing is uncertain. Give add_random a fit, or leave the confidence out."
            )
    return {name: modes[name] for name in (*declared.modes, *declared.systems)}


def method_for_moments(
    of: DeclaredMoments, variables: Variables, method: Method | None
) -> Method | Quadrature:
    if method and method._gives_moments:
        return method
    if not variables.law.smooth:
        return MonteCarlo(samples=4096)
    return Quadrature(of.rtol, of.max_calls)
