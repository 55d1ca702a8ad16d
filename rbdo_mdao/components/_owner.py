"""What the group and the component share as owners of an analysis."""

import os
from concurrent.futures import Executor
from typing import Any

import openmdao.api as om

from rbdo_mdao.components._analysis import Analysis
from rbdo_mdao.components._checks import check_method
from rbdo_mdao.components._declarations import Declarations, Declaring
from rbdo_mdao.components._records import result_of
from rbdo_mdao.components._result import ReliabilityResult
from rbdo_mdao.evaluation._evaluator import Calls
from rbdo_mdao.evaluation._openmdao_model import as_model
from rbdo_mdao.evaluation._parallel import check_executor
from rbdo_mdao.reliability._method import Method


class AnalysisOwner(Declaring):
    """Mixin for an OpenMDAO System that takes declarations and binds them to a model at setup."""

    options: om.OptionsDictionary
    pathname: str

    def __init__(
        self,
        model: Any,
        method: Method | None = None,
        executor: Executor | int | None = None,
        journal: str | os.PathLike[str] | None = None,
        **kwargs: Any,
    ) -> None:
        self._declared = Declarations()
        self._analysis: Analysis | None = None
        super().__init__()
        # Declared here, so that a user's subclass may have an `initialize` of its own.
        self._declare_analysis_options()
        self.options.update(
            {"model": model, "method": method, "executor": executor, "journal": journal, **kwargs}
        )

    def _declare_analysis_options(self) -> None:
        self.options.declare(
            "model",
            recordable=False,
            check_valid=lambda _, model: as_model(model),
            desc="A callable that returns an OpenMDAO System, an OpenMDAOModel or a FunctionModel.",
        )
        self.options.declare(
            "method",
            default=None,
            recordable=False,
            check_valid=lambda _, method: check_method(method, "The option 'method'"),
            desc="Method for modes that name none. By default PMA with a target and FORM without.",
        )
        self.options.declare(
            "executor",
            default=None,
            recordable=False,
            check_valid=lambda _, executor: check_executor(executor),
            desc="A number of local processes, or a concurrent.futures.Executor, to run the model.",
        )
        self.options.declare(
            "journal",
            default=None,
            types=(str, os.PathLike),
            allow_none=True,
            recordable=False,
            desc="Path of a file that keeps every finished run, from which a restart carries on.",
        )

    @property
    def calls(self) -> Calls:
        """Distinct points at which the model, or its derivatives, really ran since setup."""
        if self._analysis is None:
            return Calls()
        return self._analysis.calls

    def result(self, name: str) -> ReliabilityResult:
        """Return the latest analysis of a failure mode; this runs nothing."""
        if self._analysis is None or self._analysis.latest is None:
            raise RuntimeError(f"There is no result for {name!r} yet; call run_model first.")
        return result_of(self._analysis, name, self._analysis.latest)

    def cleanup(self) -> None:
        """End the worker processes too; `Problem.cleanup` calls this."""
        super().cleanup()  # type: ignore[misc]
        if self._analysis is not None:
            self._analysis.close()

    def _bind(self) -> Analysis:
        """Build the model and check the declarations against it."""
        model, method = as_model(self.options["model"]), self.options["method"]
        if self._analysis is not None:
            self._analysis.close()
        try:
            return Analysis(
                self._declared,
                model,
                method,
                self,
                self.options["executor"],
                self.options["journal"],
            )
        except ValueError as error:
            error.args = (f"{self.pathname or 'model'!r}: {error}",)
            raise
