"""Every use of a private name of OpenMDAO, so that a new release can break only this file."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from copy import copy
from functools import partial
from itertools import count
from math import prod
from typing import Any

import numpy as np
import openmdao.api as om
from openmdao.core.component import Component
from openmdao.core.constants import _SetupStatus
from openmdao.core.driver import Driver
from openmdao.core.system import System
from openmdao.core.total_jac import _TotalJacInfo
from openmdao.utils.indexer import Indexer, indexer
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from rbdo_mdao._arrays import Array, Indices, Mask, Shape

_BOUNDS_ARE_UNSCALED = hasattr(Driver, "_set_design_vars")  # since the autoscaler of 3.44

Product = Callable[[str, Indices, Iterable[Array], Indices], Array]
"""From a mode, the positions seeded, the seeds and the positions read, to a row for each seed."""


def output_vector(system: System) -> Array:
    """Return the live array of all of a system's outputs, the independent ones included."""
    return system._outputs.asarray()


def output_positions(model: om.Group, source: str) -> Indices:
    """Return where an output, given by its absolute name, lies in the `whole` output vector."""
    if model.comm.size == 1:
        return np.arange(*model._outputs.get_range(source))
    number = model._var_allprocs_abs2idx[source]
    return np.arange(*_Shares.of(model).starts[number : number + 2])


def whole(model: om.Group, own: Array) -> Any:
    """Return what indexes a vector of outputs by positions that mean the same on every MPI rank.

    All ranks must read it together.
    """
    return own if model.comm.size == 1 else _Shared(_Shares.of(model), own)


def own_positions(model: om.Group) -> Indices:
    """Return the position in the `whole` vector of each entry that this rank holds."""
    return np.arange(len(model._outputs)) if model.comm.size == 1 else _Shares.of(model).positions


class _Shares:
    """Which entries this rank holds, and for which of them it speaks, as others hold them too."""

    def __init__(self, model: om.Group) -> None:
        self.comm, sizes = model.comm, model._var_sizes["output"]
        metas, rank = model._var_allprocs_abs2meta["output"], model.comm.rank
        split = np.array([meta["distributed"] for meta in metas.values()])
        self.starts = np.r_[0, np.where(split, sizes.sum(axis=0), sizes.max(axis=0)).cumsum()]
        firsts = self.starts[:-1] + split * sizes[:rank].sum(axis=0)
        self.positions = np.concatenate([*map(np.arange, firsts, firsts + sizes[rank])])
        owners = np.array([model._owning_rank[name] for name in metas])
        self.speaks = np.repeat(split | (owners == rank), sizes[rank])

    @classmethod
    def of(cls, model: om.Group) -> "_Shares":
        kept = vars(model._outputs)  # which a new setup replaces
        return kept.get("_shares") or kept.setdefault("_shares", cls(model))


class _Shared:
    def __init__(self, shares: _Shares, own: Array) -> None:
        self._shares, self._own = shares, own

    def __getitem__(self, positions: Indices) -> Array:
        at, here = self._find(positions)
        found = np.zeros(positions.shape)
        found[here] = np.where(self._shares.speaks[at], self._own[at], 0.0)
        return self._shares.comm.allreduce(found)

    def __setitem__(self, positions: Indices, values: Array) -> None:
        at, here = self._find(positions)
        self._own[at] = np.broadcast_to(values, positions.shape)[here]

    def _find(self, positions: Indices) -> tuple[Indices, Mask]:
        at = np.searchsorted(self._shares.positions, positions)
        here = np.r_[self._shares.positions, -1][at] == positions
        return at[here], here


def wrap_work(system: System, around: Callable[..., Any]) -> None:
    """Have ``around(kind, method, *arguments)`` do a system's "nonlinear" and "linear" work."""
    methods = {
        "nonlinear": ("_guess_nonlinear", "_solve_nonlinear", "_apply_nonlinear"),
        "linear": ("_linearize", "_solve_linear", "_apply_linear"),
    }
    for kind, names in methods.items():
        for name in names:
            setattr(system, name, partial(around, kind, getattr(system, name)))
    if solver := system.linear_solver:  # Its group calls this.
        solver._linearize = partial(around, "linear", solver._linearize)


def linear_vectors(system: System) -> tuple[Array, Array]:
    """Return the live arrays of the changes of a system's outputs and of its residuals."""
    return system._doutputs.asarray(), system._dresiduals.asarray()


def unscaled_outputs(system: System) -> AbstractContextManager[None]:
    """Return a context in which a system that is at work holds its outputs in their units."""
    scaled = system._has_output_scaling
    return system._unscaled_context(outputs=[system._outputs]) if scaled else nullcontext()


def partials_in_outputs(comp: Component) -> Iterator[tuple[Array, Indices]]:
    """Yield the live values of each partial in an output, and their places among the outputs."""
    for (_, wrt), meta in comp._subjacs_info.items():
        if wrt in comp._var_abs2meta["output"] and meta["val"] is not None:
            places = np.arange(*comp._outputs.get_range(wrt))
            if meta.get("diagonal") and np.isscalar(meta["val"]):
                meta["val"] = np.full(places.size, meta["val"])
            if sparse.issparse(values := meta["val"]):
                yield values.data, places[values.tocoo().col]
            else:
                yield values, places if meta.get("cols") is None else places[meta["cols"]]


def outputs_of(system: System) -> list[str]:
    return [*system._var_allprocs_abs2meta["output"]]


def owner_of(model: om.Group, source: str) -> tuple[Component, slice] | None:
    """Return the component of an output and its span in this rank's vector, if it is here."""
    if source not in model._var_abs2meta["output"]:
        return None
    comp = model._get_subsystem(source.rpartition(".")[0])
    start = model._outputs.get_range(outputs_of(comp)[0])[0]
    return comp, slice(start, start + len(comp._outputs))


def is_approximated(model: om.Group, source: str) -> bool:
    """Return whether a group on this rank that holds an output uses ``approx_totals``."""
    groups = model.system_iter(include_self=True, typ=om.Group)
    return any(g._owns_approx_jac and source in g._var_abs2meta["output"] for g in groups)


def source_metadata(model: om.Group, source: str) -> dict[str, Any] | None:
    """Return the units and tags of an output, automatic ones included, or None if discrete."""
    return model._var_allprocs_abs2meta["output"].get(source)


def names_of_sources(model: om.Group) -> dict[str, str]:
    """Return a promoted name for each output: its own or, if automatic, that of an input."""
    inputs, outputs = (
        model.get_io_metadata(kind, ["tags"], get_remote=True) for kind in ("input", "output")
    )
    fed = model._conn_global_abs_in2out
    names = {fed[name]: meta["prom_name"] for name, meta in reversed(inputs.items())}
    return names | {name: meta["prom_name"] for name, meta in outputs.items()}


def downstream(model: om.Group, sources: Iterable[str]) -> set[str]:
    """Return some outputs, and all those of the components that they feed, however indirectly."""
    feeds, outputs = defaultdict(set), defaultdict(list)
    for name, source in model._conn_global_abs_in2out.items():
        feeds[source].add(name.rpartition(".")[0])
    for name in (*model._var_allprocs_abs2meta["output"], *model._var_allprocs_discrete["output"]):
        outputs[name.rpartition(".")[0]].append(name)
    found = list(dict.fromkeys(sources))
    for source in found:
        found += [name for component in feeds[source] for name in outputs.pop(component, [])]
    return set(found)


def upstream(model: om.Group, inputs: Iterable[str]) -> set[str]:
    """Return the outputs that feed some inputs, however indirectly."""
    takes = defaultdict(list)
    for name, source in model._conn_global_abs_in2out.items():
        takes[name.rpartition(".")[0]].append(source)
    found = [model._conn_global_abs_in2out[name] for name in inputs]
    for source in found:
        found += takes.pop(source.rpartition(".")[0], [])
    return set(found)


def declared_partials(model: om.Group) -> Iterator[tuple[list[str], list[str], Any]]:
    """Yield outputs, what they depend on, and the rows and columns in which; None for all."""
    systems = list(model.system_iter(include_self=True))
    approximated = tuple(f"{s.pathname}.".lstrip(".") for s in systems if s._owns_approx_jac)
    for comp in (each for each in systems if isinstance(each, Component)):
        if comp.matrix_free or comp.pathname.startswith(approximated):
            names = comp._var_abs2meta
            yield [*names["output"]], [*names["input"], *names["output"]], None
            continue
        for (of, wrt), meta in comp._subjacs_info.items():
            entries = None if meta.get("rows") is None else (meta["rows"], meta["cols"])
            if meta.get("diagonal"):
                entries = (np.arange(meta["shape"][0]),) * 2
            elif sparse.issparse(meta["val"]):
                entries = meta["val"].tocoo().coords
            elif meta.get("sparsity") and comp._coloring_info.coloring:
                entries = meta["sparsity"][:2]  # It then computes no others.
            yield [of], [wrt], entries


def dependence(model: om.Group, of: Indices, wrt: Indices, *ties: tuple[Indices, Indices]) -> Any:
    """Return which positions of the output vector depend on which, by the declared partials.

    `of` and `wrt` have a row for each node. A tie makes its first positions depend on its second.
    """
    if model.comm.size > 1:  # No rank knows all the partials.
        return np.ones((of.shape[1], wrt.shape[1]), dtype=bool)
    outputs, inputs = model._outputs.asarray(), model._inputs.asarray()
    kept = outputs.copy(), inputs.copy()
    outputs[:] = np.arange(outputs.size)  # The transfers then show each input's source.
    for group in model.system_iter(include_self=True, typ=om.Group):
        if transfer := group._transfers["fwd"].get(None):
            transfer._transfer(group._inputs, group._outputs, "fwd")
    at = {n: v.astype(int) for e in (model._inputs, model._outputs) for n, v in e._abs_item_iter()}
    outputs[:], inputs[:] = kept
    nodes = count(outputs.size)
    rows, columns = (np.fromiter(nodes, int, each.shape[1]) for each in (of, wrt))
    edges: list[Any] = [(rows, of), (wrt, columns), *ties]
    for node, (*names, entries) in zip(nodes, declared_partials(model), strict=False):
        to, by = (np.concatenate([rows[:0], *(at[name] for name in each)]) for each in names)
        # A dense block passes through a node of its own, which takes far fewer edges.
        edges += [(to, node), (node, by)] if entries is None else [(to[entries[0]], by[entries[1]])]
    ends = np.hstack([np.reshape(np.broadcast_arrays(*each), (2, -1)) for each in edges])
    graph = sparse.csr_matrix((np.ones(ends.shape[1]), tuple(ends)), (ends.max() + 1,) * 2)
    if tall := rows.size > columns.size:
        graph, rows, columns = graph.T.tocsr(), columns, rows
    found = [np.isin(columns, breadth_first_order(graph, row, True, False)) for row in rows]
    return np.transpose(found) if tall else np.array(found)


def connections(model: om.Group) -> dict[str, str]:
    """Return the source of every input, by absolute names."""
    return model._conn_global_abs_in2out


def root_of(system: System) -> om.Group:
    return system._problem_meta["model_ref"]()


def independent_values(model: om.Group, sources: Iterable[str]) -> list[Any]:
    """Return copies of the present values of some outputs, discrete or not."""
    discrete = model._var_allprocs_discrete["output"]
    values = (model._discrete_outputs[n] if n in discrete else model._outputs[n] for n in sources)
    # A copy of any other object would not equal it.
    return [copy(each) if isinstance(each, np.ndarray | list | dict) else each for each in values]


def independent_outputs(model: om.Group) -> list[str]:
    """Return the absolute names of the outputs that are set from outside, automatic ones too."""
    outputs = model._var_allprocs_abs2meta["output"] | model._var_allprocs_discrete["output"]
    tags = {"openmdao:indep_var", "openmdao:allow_desvar"}
    return [name for name, meta in outputs.items() if tags & set(meta.get("tags") or ())]


def is_solving(system: System) -> bool:
    """Return whether a system is computing within a run of the model, not a check or a step."""
    stack = system._recording_iter.stack
    return not system.under_approx and any(name.endswith("_solve_nonlinear") for name, _ in stack)


class SetupScope:
    """Mixin for a System, whose `setup` and that of all below it run within `_setting_up`."""

    def _setting_up(self) -> AbstractContextManager[None]:
        raise NotImplementedError

    def _setup_procs(self, *args: Any, **kwargs: Any) -> None:
        with self._setting_up():
            super()._setup_procs(*args, **kwargs)  # type: ignore[misc]


def problems_within(problem: om.Problem, submodels_only: bool = False) -> list[om.Problem]:
    """Return a Problem, and every set-up one that its components hold, however deep."""
    found = [problem]
    for each in found:
        for system in each.model.system_iter(typ=om.SubmodelComp if submodels_only else None):
            held = (value for value in vars(system).values() if isinstance(value, om.Problem))
            found += [other for other in held if other not in found and setup_arguments(other)]
    return found


def drivers_of_submodels(model: om.Group) -> list[tuple[str, Driver]]:
    """Return the path and the driver of each SubmodelComp that optimizes."""
    return [
        (comp.pathname, comp._subprob.driver)
        for comp in model.system_iter(typ=om.SubmodelComp)
        if getattr(comp, "_do_opt", False)
    ]


def live_arrays(problem: om.Problem) -> list[Array]:
    """Return the inputs, outputs and residuals of a Problem and of its submodels."""
    models = [each.model for each in problems_within(problem, submodels_only=True)]
    return [each.asarray() for m in models for each in (m._inputs, m._outputs, m._residuals)]


def filter_norms(solver: Any, function: Callable[[float], float]) -> None:
    """Pass each norm of the residuals through a function, before the solver judges it."""
    if own := getattr(solver, "_iter_get_norm", None):
        solver._iter_get_norm = lambda: function(own())


def residuals_at(system: System, outputs: Array) -> Array:
    """Move a system, from within its solver, to these outputs and return its residuals."""
    system._outputs.set_val(outputs)
    system._apply_nonlinear()
    return system._residuals.asarray(copy=True)


def clear_after_failure(problem: om.Problem) -> None:
    """Remove the NaN that iterative linear solvers would take as their next starting point."""
    for model in (each.model for each in problems_within(problem, submodels_only=True)):
        for vector in (model._residuals, model._dinputs, model._doutputs, model._dresiduals):
            if vector is not None:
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


def accept_any_optimization(problem: om.Problem) -> None:
    """Have a driver that will never run accept discrete variables and several objectives."""
    for name in ("integer_design_vars", "multiple_objectives"):
        problem.driver.supports._dict[name]["val"] = True
    if _BOUNDS_ARE_UNSCALED:  # Another may run the model, or turn the bounds into constraints.
        problem.driver.autoscaler = om.Autoscaler()


def stop_recording(problem: om.Problem) -> None:
    """Close and remove every recorder of a Problem, its driver, its systems and their solvers."""
    systems = list(problem.model.system_iter(include_self=True))
    solvers = [system.nonlinear_solver for system in systems if system.nonlinear_solver]
    searches = [solver.linesearch for solver in solvers if solver.linesearch]
    for owner in (problem, problem.driver, *systems, *solvers, *searches):
        owner._rec_mgr.shutdown()


def was_set_up(system: System) -> bool:
    """Return whether a system, or one that was added to it, has been part of a set-up Problem."""
    added = getattr(system, "_static_subsystems_allprocs", {}).values()
    return system._problem_meta is not None or any(was_set_up(each.system) for each in added)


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


class _AnyTotals(_TotalJacInfo):
    def _check_discrete_dependence(self) -> None:
        with suppress(KeyError):  # It knows only the model's own design variables and responses.
            super()._check_discrete_dependence()


class Totals:
    """Total derivatives between entries of the output vector, in the units of that vector.

    Unlike ``compute_totals``, this ignores the indices and units of the model's own design
    variables and constraints, and it can solve for single entries of an array.

    Parameters
    ----------
    of, wrt : list of str
        Absolute names of all the outputs that will be involved.
    solve : callable, optional
        Stands in for the model's ``run_solve_linear``.
    """

    def __init__(
        self,
        problem: om.Problem,
        of: list[str],
        wrt: list[str],
        solve: Callable[[str], None] | None = None,
    ) -> None:
        self._solve_linear = solve or problem.model.run_solve_linear
        self._model = model = problem.model
        self._of, self._wrt = list(dict.fromkeys(of)), list(dict.fromkeys(wrt))
        self._info = _AnyTotals(
            problem,
            self._of,
            self._wrt,
            "array",
            approx=model._owns_approx_jac,
            driver=False,
            driver_scaling=False,
        )
        self._is_new = True

    @contextmanager
    def linearized(self) -> Iterator[Product]:
        """Linearize where the model stands, and yield what multiplies by that Jacobian."""
        model, relevance = self._model, self._info.relevance
        if model._owns_approx_jac:  # Linear solves would give zeros.
            if self._is_new and model._coloring_info.dynamic:  # The first totals are all zero.
                self._info.compute_totals()
            self._is_new = False
            yield partial(self._multiply, self._info.compute_totals())
            return
        # Relevance spares the components that do not lie between the inputs and the outputs.
        with self._info._totjac_context(), relevance.all_seeds_active():
            with relevance.active(model.linear_solver.use_relevance()):
                model.run_linearize()
            yield self._solve

    def _solve(self, mode: str, seeded: Indices, seeds: Iterable[Array], read: Indices) -> Array:
        model = self._model
        found, given = (whole(model, each) for each in linear_vectors(model))
        if mode == "rev":
            given, found = found, given
        self._info.mode = mode
        products, (seeded, repeats) = [], np.unique(seeded, return_inverse=True)
        for seed in seeds:
            for vector in (model._dinputs, model._doutputs, model._dresiduals):
                vector.set_val(0.0)
            size = abs(seed).max() or 1.0  # An iterative solver would take a small one for zero.
            given[seeded] = -np.bincount(repeats, seed / size)  # as OpenMDAO's residuals have it
            self._solve_linear(mode)
            products.append(size * found[read])
        return np.array(products)

    def _multiply(
        self, matrix: Array, mode: str, seeded: Indices, seeds: Iterable[Array], read: Indices
    ) -> Array:
        rows, columns = (read, seeded) if mode == "fwd" else (seeded, read)
        block = matrix[np.ix_(self._locate(self._of, rows), self._locate(self._wrt, columns))]
        return np.array(list(seeds)) @ (block.T if mode == "fwd" else block)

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
    if len(driver._objs) > 1:
        raise RuntimeError(
            f"{type(driver).__name__} does not support multiple objectives. For the best designs "
            f"between two, call rbdo_mdao.trade(study, {[*driver._objs][-1]!r})."
        )
    return driver._designvars, next(iter(driver._objs)), driver._cons


def declared_optimization(driver: Driver) -> tuple[dict[str, Any], ...]:
    """Return the metadata of a driver's design variables, objectives and constraints."""
    return driver._designvars, driver._objs, driver._cons


def declared_entries(meta: dict[str, Any], shape: Shape) -> Indices:
    """Return the positions in its flattened source that a design variable or response takes."""
    given, positions = meta["indices"], np.arange(prod(shape))
    if given is None:
        return positions
    if not isinstance(given, Indexer):
        given = indexer(given, src_shape=shape, flat_src=meta["flat_indices"])
    return positions[given.flat()].ravel()


def scaled_bounds(meta: dict[str, Any]) -> tuple[Array, Array, Array]:
    """Return a variable's lower bound, upper bound and physical zero in the driver's scaling."""
    adder, scaler = scaling(meta)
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


def unscaled_bounds(meta: dict[str, Any]) -> tuple[Array, Array]:
    """Return a variable's lower and upper bounds as they were declared, infinite where absent."""
    if "lower" not in meta:  # It is an objective.
        return np.array([-np.inf]), np.array([np.inf])
    adder, scaler = scaling(meta)
    ends = [end / scaler - adder for end in scaled_bounds(meta)[:2]]
    # The way there and back leaves round-off, which would move a bound of 0 to one side of it.
    ends = [np.where(abs(end) <= 4 * np.spacing(abs(adder)), 0.0, end) for end in ends]
    return np.minimum(*ends), np.maximum(*ends)


def declared_bounds(driver: Driver, name: str, constraint: bool) -> tuple[str | None, Array, Array]:
    """Return the units and the bounds of a design variable or a constraint, without scaling."""
    meta = (driver._cons if constraint else driver._designvars)[name]
    source = source_metadata(driver._problem().model, meta["source"]) or {}
    return meta["units"] or source.get("units"), *unscaled_bounds(meta)


def declared_values(driver: Driver) -> list[dict[str, Array]]:
    """Return the design variables, objectives and constraints, unscaled, in declared units."""
    getters = (
        driver.get_design_var_values,
        driver.get_objective_values,
        driver.get_constraint_values,
    )
    if _BOUNDS_ARE_UNSCALED:
        return [get(driver_scaling=False) for get in getters]
    # These versions convert the units only together with the scaling.
    found = [get(driver_scaling=False) for get in getters]
    for own, get, metas in zip(found, getters, declared_optimization(driver), strict=True):
        for name in (name for name in own if metas[name]["units"]):
            adder, scaler = scaling(metas[name])
            own[name] = get()[name] / scaler - adder
    return found


def objective_units(driver: Driver, name: str) -> str | None:
    meta = driver._objs[name]
    source = source_metadata(driver._problem().model, meta["source"]) or {}
    return meta["units"] or source.get("units")


def set_design(driver: Driver, scaled: dict[str, Array]) -> None:
    """Set the design variables, given in the driver's scaling."""
    for name, value in scaled.items():
        if _BOUNDS_ARE_UNSCALED:
            adder, scaler = scaling(driver._designvars[name])
            driver._set_design_var(name, value / scaler - adder)
        else:
            driver.set_design_var(name, value)
        if (allowed := driver._designvars[name].get("allowed")) is not None:
            stored = driver._problem().model._outputs[driver._designvars[name]["source"]]
            nearest = allowed[np.argmin(abs(stored[..., None] - allowed), axis=-1)]
            np.copyto(stored, nearest, where=abs(stored - nearest) <= 1e-13 * abs(allowed).max())


def allow(driver: Driver, values: dict[str, Array]) -> dict[str, Array]:
    """Have `set_design` hit these values exactly; return them scaled, a row for each entry."""
    scaled = {}
    for name, own in values.items():
        meta = driver._designvars[name]
        meta["allowed"], (adder, scaler) = own, scaling(meta)
        rows = np.sort((own + np.c_[adder]) * np.c_[scaler], axis=1)
        scaled[name] = np.broadcast_to(rows, (meta["global_size"], own.size))
    return scaled


def bound(meta: dict[str, Any], lower: Any = -np.inf, upper: Any = np.inf) -> None:
    """Make a response a constraint with these unscaled bounds, from the next run of a driver on."""
    adder, scaler = (0.0, 1.0) if _BOUNDS_ARE_UNSCALED else scaling(meta)
    meta.update(type="con", linear=meta.get("linear", False), equals=None)
    for name, end, none in (("lower", lower, -1e30), ("upper", upper, 1e30)):
        meta[name] = np.ravel(np.where(np.isfinite(end), (end + adder) * scaler, none))
    if np.array_equal(lower, upper):
        meta.update(equals=meta["lower"], lower=-1e30, upper=1e30)


def run_model(driver: Driver) -> None:
    driver._run_solve_nonlinear()


def totals(driver: Driver, of: list[str], wrt: list[str]) -> Callable[[], Array]:
    """Return what computes some of a driver's scaled total derivatives, where the model stands."""
    prob = driver._problem()
    info = _TotalJacInfo(prob, of, wrt, "array", approx=prob.model._owns_approx_jac)
    if _BOUNDS_ARE_UNSCALED:  # Unless all responses are asked for, their units would be ignored.
        info._identify_unit_active_vars()

    def compute() -> Array:
        driver._total_jac = info
        try:
            return np.array(driver._compute_totals(of=of, wrt=wrt, return_format="array"))
        finally:
            driver._total_jac = None

    return compute


def forget_promotions(system: System) -> None:
    """Undo the `promotes` of an earlier setup, which a subsystem that is used again would keep."""
    for promotions in system._var_promotes.values():
        promotions.clear()


def has_own_objective(group: om.Group) -> bool:
    """Return whether a group was given an objective before its setup."""
    return any(meta["type"] == "obj" for meta in group._static_responses.values())


def design_variables(model: om.Group) -> dict[str, str]:
    """Return the source of each design variable, by the driver's name for it."""
    return {name: meta["source"] for name, meta in model.get_design_vars(get_sizes=False).items()}


def scaling(meta: dict[str, Any]) -> tuple[Array, Array]:
    """Return the adder and the scaler of a design variable or a response."""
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


def last_totals(driver: Driver) -> Array | None:
    """Return a ScipyOptimizeDriver's last slopes: objective, nonlinear and linear constraints."""
    if (totals := getattr(driver, "_grad_cache", None)) is None:
        return None
    linear = driver._lincongrad_cache
    return np.vstack([totals, *(() if linear is None else (linear,))])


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


class SelfScalingDriver(om.ScipyOptimizeDriver):
    """A driver with the options of ScipyOptimizeDriver, but an optimizer and scaling of its own."""

    def _setup_driver(self, problem: om.Problem) -> None:
        if _BOUNDS_ARE_UNSCALED:
            self.autoscaler = om.Autoscaler()
        self.supports._dict["multiple_objectives"]["val"] = True  # but only a trade runs them
        with self.options.temporary(optimizer="SLSQP"):  # which takes every kind of constraint
            super()._setup_driver(problem)
