"""Every use of a private name of OpenMDAO, so that a new release can break only this file."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.constants import _SetupStatus
from openmdao.core.driver import Driver
from openmdao.core.system import System
from openmdao.core.total_jac import _TotalJacInfo

from rbdo_mdao._arrays import Array, Indices

_BOUNDS_ARE_UNSCALED = hasattr(Driver, "_set_design_vars")  # since the autoscaler of 3.44


def output_vector(system: System) -> Array:
    """Return the live array of all of a system's outputs, the independent ones included."""
    return system._outputs.asarray()


def output_positions(model: om.Group, source: str) -> Indices:
    """Return where an output, given by its absolute name, lies in the output vector."""
    return np.arange(*model._outputs.get_range(source))


def source_metadata(model: om.Group, source: str) -> dict[str, Any] | None:
    """Return the units and tags of an output, automatic ones included, or None if discrete."""
    return model._var_allprocs_abs2meta["output"].get(source)


def residuals_at(system: System, outputs: Array) -> Array:
    """Move a system, from within its solver, to these outputs and return its residuals."""
    system._outputs.set_val(outputs)
    system._apply_nonlinear()
    return system._residuals.asarray(copy=True)


def clear_after_failure(model: om.Group) -> None:
    """Remove the NaN that iterative linear solvers would take as their next starting point."""
    for vector in (model._residuals, model._dinputs, model._doutputs, model._dresiduals):
        vector.set_val(0.0)
    model._clear_iprint()


def stop_external_code(code: System) -> None:
    """End the program that an ExternalCodeComp is running, which has a session of its own."""
    if process := getattr(code, "_process", None):
        process.terminate()


def keep_colorings_in_memory(model: om.Group) -> None:
    """Stop components such as an array-valued ExecComp from creating a folder for a coloring."""
    for system in model.system_iter(include_self=True):
        system._save_coloring = lambda coloring: None


def approximates_totals(model: om.Group) -> bool:
    """Return whether the root relies on ``approx_totals``."""
    return model._owns_approx_jac


def uses_default_differences(model: om.Group) -> bool:
    """Return whether the root called ``approx_totals`` without choosing a method or a step."""
    return (
        model._owns_approx_jac
        and "cs" not in model._approx_schemes
        and not model._owns_approx_jac_meta
    )


class Totals:
    """Total derivatives between entries of the output vector, in the units of that vector.

    Unlike ``compute_totals``, this ignores the indices and units of the model's own design
    variables and constraints, and it can solve for single entries of an array.

    Parameters
    ----------
    of, wrt : list of str
        Absolute names of all the outputs that will be involved.
    """

    def __init__(self, problem: om.Problem, of: list[str], wrt: list[str]) -> None:
        self._model = model = problem.model
        self._of, self._wrt = list(dict.fromkeys(of)), list(dict.fromkeys(wrt))
        self._info = _TotalJacInfo(
            problem,
            self._of,
            self._wrt,
            "array",
            approx=model._owns_approx_jac,
            driver=False,
            driver_scaling=False,
        )

    def solve(self, mode: str, seeded: Indices, seeds: Iterable[Array], read: Indices) -> Array:
        """Linearize, then return a Jacobian-vector product, or its transpose, for each seed."""
        model, relevance = self._model, self._info.relevance
        given, found = model._dresiduals.asarray(), model._doutputs.asarray()
        if mode == "rev":
            given, found = found, given
        self._info.mode = mode
        products = []
        # Relevance spares the components that do not lie between the inputs and the outputs.
        with self._info._totjac_context(), relevance.all_seeds_active():
            with relevance.active(model.linear_solver.use_relevance()):
                model.run_linearize()
            for seed in seeds:
                for vector in (model._dinputs, model._doutputs, model._dresiduals):
                    vector.set_val(0.0)
                np.subtract.at(given, seeded, seed)  # OpenMDAO's residuals have this sign.
                model.run_solve_linear(mode)
                products.append(found[read])
        return np.array(products)

    def approximate(self, rows: Indices, columns: Indices) -> Array:
        """Return the Jacobian of a root with ``approx_totals``, for which `solve` gives zeros."""
        matrix = self._info.compute_totals()
        return matrix[np.ix_(self._locate(self._of, rows), self._locate(self._wrt, columns))]

    def _locate(self, sources: list[str], positions: Indices) -> Indices:
        listed = np.concatenate([output_positions(self._model, source) for source in sources])
        order = np.argsort(listed)
        return order[np.searchsorted(listed, positions, sorter=order)]


def driver_problem(driver: Driver) -> om.Problem:
    return driver._problem()


def driver_metadata(driver: Driver) -> tuple[dict[str, Any], str, dict[str, Any]]:
    """Return a driver's design variables, the name of its objective, and its constraints."""
    if not driver._objs or not driver._designvars:
        raise ValueError(f"{type(driver).__name__} needs an objective and a design variable.")
    return driver._designvars, next(iter(driver._objs)), driver._cons


def scaled_bounds(meta: dict[str, Any]) -> tuple[Array, Array, Array]:
    """Return a variable's lower bound, upper bound and physical zero in the driver's scaling."""
    adder, scaler = _scaling(meta)
    equals = meta.get("equals")
    ends = []
    for name, none in (("lower", -np.inf), ("upper", np.inf)):
        end = meta[name] if equals is None else equals
        end = np.ravel(none if end is None else end).astype(float)
        given = abs(end) < 1e29
        if _BOUNDS_ARE_UNSCALED:
            ends.append((np.where(given, end, none) + adder) * scaler)
        else:
            ends.append(np.where(given, end, none * np.sign(scaler)))
    return np.minimum(*ends), np.maximum(*ends), np.ravel(adder * scaler)


def declared_bounds(driver: Driver, name: str, constraint: bool) -> tuple[str | None, Array, Array]:
    """Return the units and the bounds of a design variable or a constraint, without scaling."""
    meta = (driver._cons if constraint else driver._designvars)[name]
    adder, scaler = _scaling(meta)
    ends = [end / scaler - adder for end in scaled_bounds(meta)[:2]]
    source = source_metadata(driver._problem().model, meta["source"]) or {}
    return meta["units"] or source.get("units"), np.minimum(*ends), np.maximum(*ends)


def run_design(driver: Driver, scaled: dict[str, Array]) -> None:
    """Set the design variables, given in the driver's scaling, and run the model."""
    for name, value in scaled.items():
        if _BOUNDS_ARE_UNSCALED:
            adder, scaler = _scaling(driver._designvars[name])
            driver._set_design_var(name, value / scaler - adder)
        else:
            driver.set_design_var(name, value)
    driver._run_solve_nonlinear()


def totals(driver: Driver, of: list[str], wrt: list[str]) -> Array:
    """Return scaled total derivatives; a driver must always ask for the same ones."""
    return np.array(driver._compute_totals(of=of, wrt=wrt, return_format="array"))


def linear_totals(driver: Driver, of: list[str], wrt: list[str], size: int) -> Array:
    """Return the derivatives of the linear constraints. Call this before `totals`."""
    driver._total_jac = None
    return totals(driver, of, wrt) if of else np.zeros((0, size))


def consumed_outputs(driver: Driver) -> set[str]:
    """Return the absolute names of the outputs that feed an input or are a response."""
    connected = driver._problem().model._conn_global_abs_in2out.values()
    return {*connected, *(meta["source"] for meta in driver._responses.values())}


def _scaling(meta: dict[str, Any]) -> tuple[Array, Array]:
    if not _BOUNDS_ARE_UNSCALED:  # The totals then include the conversion of units.
        adder, scaler = meta["adder"], meta["scaler"]
    else:
        adder, scaler = meta["total_adder"], meta["total_scaler"]
    return np.ravel(0.0 if adder is None else adder), np.ravel(1.0 if scaler is None else scaler)


def setup_arguments(prob: om.Problem) -> dict[str, Any] | None:
    """Return the arguments that would repeat a Problem's setup, or None if it has had none."""
    meta = prob._metadata
    if not meta or meta["setup_status"] < _SetupStatus.POST_SETUP:
        return None
    return {
        "mode": prob._orig_mode,
        "force_alloc_complex": meta["force_alloc_complex"],
        "derivatives": meta["use_derivatives"],
    }


def scipy_result(driver: Driver) -> Any:
    """Return what SciPy gave a ScipyOptimizeDriver in its last run, or None."""
    return getattr(driver, "_scipy_optimize_result", None)


class AnyOrderScipyDriver(om.ScipyOptimizeDriver):
    """A ScipyOptimizeDriver that answers for the design it is asked about, in any order.

    OpenMDAO's takes constraints from the last call of the objective, but from SciPy 1.18
    trust-constr asks for the constraints first.
    """

    _run_at: Array | None = None
    _differentiated_at: Array | None = None

    def run(self) -> bool:
        self._run_at = self._differentiated_at = None
        return super().run()

    def _objfunc(self, x: Array) -> Any:
        if self._run_at is None or not np.array_equal(x, self._run_at):
            self._run_at, self._objective = x.copy(), np.array(super()._objfunc(x))
        return self._objective

    def _gradfunc(self, x: Array) -> Array:
        if self._differentiated_at is None or not np.array_equal(x, self._differentiated_at):
            self._objfunc(x)
            self._differentiated_at, self._gradient = x.copy(), np.array(super()._gradfunc(x))
        return self._gradient

    def _con_val_func(self, x: Array, *which: Any) -> Any:
        self._objfunc(x)
        return super()._con_val_func(x, *which)

    def _congradfunc(self, x: Array, *which: Any) -> Array:
        self._gradfunc(x)
        return np.array(super()._congradfunc(x, *which))
