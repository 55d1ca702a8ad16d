"""Registers the report "rbdo" with OpenMDAO.

Every OpenMDAO script loads this module, so it lies outside the package and imports none of it.
"""

from typing import Any


def register() -> None:
    from openmdao.utils.reports_system import register_report

    register_report("rbdo", _write, "Reliability report", "Problem", "run_driver", "post")


def _write(prob: Any) -> None:
    from rbdo_mdao import ReliabilityComp, write_report

    comps = list(prob.model.system_iter(include_self=True, typ=ReliabilityComp))
    if comps and all(comp._is_current() for comp in comps):
        write_report(prob, prob.get_reports_dir(force=True) / "rbdo.html")
