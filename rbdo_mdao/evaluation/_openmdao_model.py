"""A model given as an OpenMDAO Group or Component, run as a Problem of its own."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, Literal
from weakref import WeakSet

import numpy as np
import openmdao.api as om
from openmdao.core.system import System
from openmdao.utils.mpi import MPI, FakeComm

from rbdo_mdao._arrays import Array
from rbdo_mdao.evaluation import _openmdao_private as private
from rbdo_mdao.evaluation._failures import failure_reason, run_in_batches
from rbdo_mdao.evaluation._folders import external_codes
from rbdo_mdao.evaluation._model import BoundModel, Derivatives, Model, Request, Runs, check_step
from rbdo_mdao.evaluation._openmdao_solvers import watch_solvers
from rbdo_mdao.evaluation._openmdao_variables import Catalogue

_FEW = 16  # linear solves that are worth making at every point, to serve all failure modes at once

_systems_in_use: WeakSet[System] = WeakSet()


class OpenMDAOModel(Model):
    """An OpenMDAO model, with options for how it is run and differentiated.

    Parameters
    ----------
    factory : callable
        Returns a new Group or Component each time it is called. A class will do.
    mode : {"auto", "fwd", "rev"}
        Direction of the linear solves. Choose one if a matrix-free component has only that one.
    derivatives : {"auto", "model", "fd"}
        "auto" checks the model's derivatives once, and warns and turns to finite differences if
        they are wrong. "model" trusts them, which saves a run. "fd" never asks for them.
    step : float
        Relative step of finite differences. Raise it to about the square root of the relative
        noise for a model with loosely converged solvers.
    num_nodes : int, optional
        For a vectorized model, the number of independent points in one run: the length of the
        leading axis of every declared variable. It is passed on if ``factory`` takes it.

    Examples
    --------
    >>> model = OpenMDAOModel(lambda: om.ExecComp("stress = load / area"), derivatives="fd")
    """

    def __init__(
        self,
        factory: Callable[..., System],
        *,
        mode: Literal["auto", "fwd", "rev"] = "auto",
        derivatives: Derivatives = "auto",
        step: float = 1e-6,
        num_nodes: int | None = None,
    ) -> None:
        _check_factory(factory)
        if mode not in ("auto", "fwd", "rev"):
            raise ValueError(f"mode must be 'auto', 'fwd' or 'rev', but is {mode!r}.")
        if derivatives not in ("auto", "model", "fd"):
            raise ValueError(
                f"derivatives must be 'auto', 'model' or 'fd', but is {derivatives!r}."
            )
        if not (num_nodes is None or (isinstance(num_nodes, int | np.integer) and num_nodes > 0)):
            raise ValueError(f"num_nodes must be a positive integer, but is {num_nodes!r}.")
        self._factory = factory
        self._mode = mode
        self._derivatives = derivatives
        self._step = check_step(step)
        self._num_nodes = None if num_nodes is None else int(num_nodes)

    def bind(
        self, inputs: Sequence[Request], outputs: Sequence[Request], parent: System | None = None
    ) -> BoundModel:
        problem = self._set_up(parent)
        unshaped = _shaped_by_connection(problem.model, inputs)
        try:
            _finish_setup(problem)
        except RuntimeError:
            if not unshaped:
                raise
            # Nothing in the model gives these inputs a shape, so their declarations must.
            problem = self._set_up(parent)
            nodes = () if self._num_nodes is None else (self._num_nodes,)
            for request in unshaped:
                shape = request.shape or np.shape(1.0 if request.val is None else request.val)
                problem.set_val(request.name, np.ones(nodes + shape or 1))
            _finish_setup(problem)
        return _InnerProblem(self, problem, inputs, outputs)

    def _set_up(self, parent: System | None) -> om.Problem:
        system = self._build()
        # A worker's copy has no parent, and must not wait for the other ranks of COMM_WORLD.
        alone = MPI.COMM_SELF if MPI else FakeComm()
        # Unnamed, because a name that is used twice makes OpenMDAO warn and delete reports.
        problem = om.Problem(
            comm=alone if parent is None else parent.comm,
            reports=False,
            group_by_pre_opt_post=False,
        )
        if isinstance(system, om.Group):
            problem.model = system
        else:
            problem.model.add_subsystem(_component_name(system), system, promotes=["*"])
        problem.setup(mode=self._mode, parent=parent)
        problem.set_solver_print(-1)
        private.keep_colorings_in_memory(problem.model)
        return problem

    def _build(self) -> System:
        if self._num_nodes is not None and _takes_num_nodes(self._factory):
            system = self._factory(num_nodes=self._num_nodes)
        else:
            system = self._factory()
        if not isinstance(system, System):
            raise TypeError(
                "The model's factory must return an OpenMDAO Group or Component, but returned "
                f"an object of type {type(system).__name__}."
            )
        if system in _systems_in_use:
            raise ValueError(
                f"The model's factory returned the same {type(system).__name__} twice, and two "
                "problems would share its values; build a new one in each call."
            )
        _systems_in_use.add(system)
        return system


class _InnerProblem(BoundModel):
    def __init__(
        self,
        options: OpenMDAOModel,
        problem: om.Problem,
        inputs: Sequence[Request],
        outputs: Sequence[Request],
    ) -> None:
        catalogue = Catalogue(problem, options._num_nodes)
        self._in, self._out = catalogue.inputs(inputs), catalogue.outputs(outputs)
        super().__init__(
            self._in.variables, self._out.variables, options._derivatives, options._step
        )
        self._problem, self._model = problem, problem.model
        self._nodes = self.points_per_run = options._num_nodes or 1
        self.external_codes = external_codes(self._model)
        self._solvers = watch_solvers(self._model)
        self._vector = private.output_vector(self._model)
        self._initial = self._vector.copy()
        self._last_solution: Array | None = None
        self._standing_at = np.empty((0, self.layout.size))

        # Our own differences are the better ones: scaled, counted, and batched over the nodes.
        self._approximate = private.approximates_totals(self._model)
        if self._approximate and (self._nodes > 1 or private.uses_default_differences(self._model)):
            self.derivatives = "fd"
        # One direction for good, since the check vouches only for the direction it has seen.
        forward = self.layout.size <= min(self.output_size, 2 * _FEW)
        self._forward = forward if options._mode == "auto" else options._mode == "fwd"
        self.row_by_row = not (self._forward or self._approximate) and self.output_size > _FEW
        self.advice = (
            "Look for partials that are undeclared or wrong (check_partials finds them), a cycle "
            "or implicit component without a linear solver, or a matrix-free component that lacks "
            f"mode {'fwd' if self._forward else 'rev'!r} (see OpenMDAOModel's mode). If the "
            "model has no derivatives, say so with OpenMDAOModel(..., derivatives='fd')."
        )

    def run(self, x: Array) -> Runs:
        return run_in_batches(
            self._run_nodes, x, size=self._nodes, outputs=self.output_size, layout=self.layout
        )

    def jacobian(self, x: Array) -> Array:
        if not (self._forward or self._approximate):
            return self.adjoint(x, np.eye(self.output_size))
        node = self._move_to(x)
        rows, columns = self._out.positions[node], self._in.positions[node]
        if self._approximate:
            matrix = self._totals.approximate(rows, columns)
        else:
            seeds = (np.eye(1, len(x), column)[0] for column in range(len(x)))
            matrix = self._totals.solve("fwd", columns, seeds, rows).T
        return self._out.factor[:, None] * matrix / self._in.factor

    def adjoint(self, x: Array, weights: Iterable[Array]) -> Array:
        node = self._move_to(x)
        rows, columns = self._out.positions[node], self._in.positions[node]
        seeds = (weight * self._out.factor for weight in weights)
        return self._totals.solve("rev", rows, seeds, columns) / self._in.factor

    @cached_property
    def _totals(self) -> private.Totals:
        return private.Totals(self._problem, self._out.sources, self._in.sources)

    def _move_to(self, x: Array) -> int:
        """Return the node that holds the solution at x, running the model only if none does."""
        nodes = np.flatnonzero((self._standing_at == x).all(axis=1))
        if nodes.size:
            return int(nodes[0])
        self._run_nodes(x[None])
        return 0

    def _run_nodes(self, x: Array) -> Array:
        count = len(x)
        padded = x if count == self._nodes else x[np.minimum(np.arange(self._nodes), count - 1)]
        self._standing_at = x[:0]
        # From the model's own initial states, the answer does not depend on earlier points, and
        # a solver cannot take a difference step for converged before it has begun.
        try:
            self._solve(padded, self._initial)
        except Exception as error:
            if self._last_solution is None or failure_reason(error) is None:
                raise
            self._solve(padded, self._last_solution)
        y = (self._vector[self._out.positions[:count]] + self._out.offset) * self._out.factor
        finite = np.isfinite(y)
        if count > 1 and not finite.any(axis=0).all():
            raise om.AnalysisError("One point may have spoilt the others in its batch.")
        if self._solvers and finite.all():
            self._last_solution = self._vector.copy()
        if count == 1 or finite.all():
            self._standing_at = x.copy()
        return y

    def _solve(self, x: Array, start: Array) -> None:
        self._vector[:] = start
        self._vector[self._in.positions] = x / self._in.factor - self._in.offset
        try:
            self._model.run_solve_nonlinear()
            for solver in self._solvers:
                if solver.failure:
                    raise om.AnalysisError(solver.failure)
        except BaseException:
            private.clear_after_failure(self._model)
            raise


def as_model(model: Any) -> Model:
    """Return what the user gave as ``model`` as a Model."""
    return model if isinstance(model, Model) else OpenMDAOModel(model)


def _check_factory(factory: Any) -> None:
    if isinstance(factory, om.Problem):
        raise TypeError(
            "The model is a Problem; pass the class of its Group, or a function that builds it."
        )
    if isinstance(factory, System):
        name = type(factory).__name__
        raise TypeError(
            f"The model is an instance of {name}, but each analysis needs a copy of its own; pass "
            f"the class, or a function that builds one, such as lambda: {name}(...)."
        )
    if not callable(factory):
        raise TypeError(
            "The model must be a class or function that builds an OpenMDAO Group or Component, "
            f"an OpenMDAOModel or a FunctionModel, but is {factory!r}."
        )
    try:
        parameters = inspect.signature(factory).parameters.values()
    except (TypeError, ValueError):  # Some compiled functions have no signature.
        return
    needed = [
        p.name
        for p in parameters
        if p.default is p.empty
        and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        and p.name != "num_nodes"
    ]
    if needed:
        raise TypeError(
            f"The model's factory is called without arguments, but needs {', '.join(needed)}; "
            "supply them with a lambda, or wrap a function of the inputs in FunctionModel."
        )


def _takes_num_nodes(factory: Callable[..., System]) -> bool:
    parameters = inspect.signature(factory).parameters
    if "num_nodes" in parameters:
        return True
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return False
    # Every System takes any keyword, and then refuses those that are not among its options.
    try:
        return "num_nodes" in factory().options
    except (KeyError, TypeError):
        return True


def _component_name(component: System) -> str:
    """Return a valid name that the user will recognize in messages."""
    name = type(component).__name__.lstrip("_")
    return name if name.isascii() and name[:1].isalpha() else "component"


def _shaped_by_connection(model: om.Group, inputs: Sequence[Request]) -> list[Request]:
    names = {
        alias
        for name, meta in model.get_io_metadata("input", ["shape_by_conn"]).items()
        if meta.get("shape_by_conn")
        for alias in (name, meta["prom_name"])
    }
    return [request for request in inputs if request.name in names]


def _finish_setup(problem: om.Problem) -> None:
    with warnings.catch_warnings():
        # OpenMDAO judges the mode by the model's own design variables, which play no part.
        warnings.filterwarnings("ignore", ".*Inefficient choice of derivative mode")
        problem.final_setup()
