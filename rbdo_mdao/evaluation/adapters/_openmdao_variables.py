"""Finding the user's names in an OpenMDAO model, with their units and shapes."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import openmdao.api as om
from openmdao.utils.units import is_compatible, unit_conversion

from rbdo_mdao._arrays import Array, Indices
from rbdo_mdao._errors import suggest
from rbdo_mdao.evaluation._model import Request, Variable, check_units, no_input, resolve_input
from rbdo_mdao.evaluation._openmdao_private import (
    output_vector,
    own_positions,
    source_metadata,
    whole,
)


@dataclass(frozen=True)
class Ports:
    """Where variables laid end to end are found in the model's output vector.

    Attributes
    ----------
    variables : list of Variable
    sources : list of str
        The absolute name of the output that holds each variable.
    positions : ndarray, shape (nodes, entries)
        Places in the output vector, for each point of a batch.
    factor, offset : ndarray, shape (entries,)
        A value in the requested units is ``(stored + offset) * factor``.
    """

    variables: list[Variable]
    sources: list[str]
    positions: Indices
    factor: Array
    offset: Array


class Catalogue:
    """The variables of a problem that is set up.

    `nodes` is the length of a vectorized axis, and `arguments` are those of its factory.
    """

    def __init__(
        self, problem: om.Problem, nodes: int | None, arguments: Collection[str] = ()
    ) -> None:
        self._problem, self._model, self._nodes = problem, problem.model, nodes
        self._arguments = arguments
        self._units: dict[str, set[str | None]] = {}  # of the inputs that go by each name
        self._outputs: set[str] = set()
        self._promoted: set[str] = set()
        for kind in ("input", "output"):
            for name, meta in self._model.get_io_metadata(kind, ["units"], get_remote=True).items():
                self._promoted.add(meta["prom_name"])
                for alias in (name, meta["prom_name"]):
                    if kind == "output":
                        self._outputs.add(alias)
                    else:
                        self._units.setdefault(alias, set()).add(meta.get("units"))

    def __contains__(self, name: str) -> bool:
        return name in self._units or name in self._outputs

    def is_argument(self, name: str) -> bool:
        return name in self._arguments and name not in self

    def is_computed(self, request: Request) -> bool:
        source = self._source(request.name, "input")
        return not self._independent(source, in_part=request.entries is not None)

    def inputs(self, requests: Sequence[Request]) -> Ports:
        """Resolve variables that are to be set, or to scatter about their computed values."""
        ports = self._ports(requests, "input")
        sizes = [variable.default.size for variable in ports.variables]
        owner = np.tile(np.repeat(np.arange(len(requests)), sizes), len(ports.positions))
        order = np.argsort(ports.positions, axis=None, kind="stable")
        for repeat in np.flatnonzero(np.diff(ports.positions.ravel()[order]) == 0)[:1]:
            first, second = (requests[each].name for each in owner[order[repeat : repeat + 2]])
            if first == second:
                raise ValueError(
                    f"Several entries of {first!r} are fed by one value; declare its source, "
                    f"{ports.sources[owner[order[repeat]]]!r}, instead."
                )
            raise ValueError(
                f"{first!r} and {second!r} are the same variable in the model; declare only one."
            )
        return ports

    def outputs(self, requests: Sequence[Request]) -> Ports:
        """Resolve variables that are to be read."""
        return self._ports(requests, "output")

    def assign(self, values: Mapping[Request, Array]) -> None:
        ports, flat = self.inputs([*values]), np.r_[np.zeros(0), *map(np.ravel, values.values())]
        vector = whole(self._model, output_vector(self._model))
        vector[ports.positions[0]] = flat / ports.factor - ports.offset

    def independent_source(self, name: str) -> str | None:
        """Return the output that holds a variable, if there is one of that name that can be set."""
        if name not in self:
            return None
        source = self._model.get_source(name)
        return source if self._independent(source) else None

    def _ports(self, requests: Sequence[Request], role: str) -> Ports:
        nodes = self._nodes or 1
        variables, sources = [], []
        positions, conversions = [np.empty((nodes, 0), dtype=np.intp)], [np.empty((0, 2))]
        vector = output_vector(self._model)
        stored = vector.copy()
        # With each entry holding its own position, get_val reveals what src_indices select.
        vector[:] = own_positions(self._model)
        for request in requests:
            check_units(request)
            source = self._source(request.name, role)
            held, own = self._held_and_own_units(request.name, source)
            factor, offset = _conversion(request, held, own)
            places = self._problem.get_val(request.name, units=held, get_remote=True)
            where = self._by_node(request.name, places)
            if request.entries is not None:
                where = where.reshape(nodes, -1)[:, request.entries]
            value = np.asarray((whole(self._model, stored)[where[0]] + offset) * factor)
            units = request.units or own
            if role == "output":
                variables.append(Variable(request.name, units, value.shape, value))
            elif self.is_computed(request):
                variables.append(_scatter(request, resolve_input(request, units, value), source))
            else:
                variables.append(resolve_input(request, units, value))
            sources.append(source)
            positions.append(where.reshape(nodes, -1))
            conversions.append(np.tile([factor, offset], (value.size, 1)))
        vector[:] = stored
        factors, offsets = np.concatenate(conversions).T.copy()
        return Ports(variables, sources, np.hstack(positions), factors, offsets)

    def _source(self, name: str, role: str) -> str:
        if name not in self and role == "input":
            raise no_input(name, {*self._promoted, *self._arguments})
        if name not in self:
            known = self._promoted & self._outputs
            raise ValueError(f"The model has no output {name!r}. {suggest(name, known)}")
        source = self._model.get_source(name)
        if source_metadata(self._model, source) is None:
            raise ValueError(
                f"{name!r} is a discrete variable, and only continuous ones can be declared; "
                "to fix a discrete input, give it its value where the model is built."
            )
        return source

    def _independent(self, source: str, in_part: bool = False) -> bool:
        tags = (source_metadata(self._model, source) or {}).get("tags", ())
        # The second tag marks an implicit output of which a solver leaves some entries alone.
        return "openmdao:indep_var" in tags or (in_part and "openmdao:allow_desvar" in tags)

    def _held_and_own_units(self, name: str, source: str) -> tuple[str | None, str | None]:
        """Return the units of the stored value, and those that the name has in the model."""
        held = (source_metadata(self._model, source) or {})["units"]
        units = self._units.get(name, set()) - {None}
        # The source of a promoted input has the units chosen by set_input_defaults.
        names_source = name in self._outputs or (
            name in self._promoted and source.startswith("_auto_ivc.")
        )
        if len(units) != 1 or (names_source and held):
            return held, held
        own = units.pop()
        return held or own, own

    def _by_node(self, name: str, places: Array) -> Indices:
        where = np.rint(places).astype(np.intp)
        if self._nodes is None:
            return where[None]
        if where.shape[:1] != (self._nodes,):
            raise ValueError(
                f"With num_nodes={self._nodes}, {name!r} needs a leading axis of {self._nodes} "
                f"points, but has shape {where.shape}; vectorize it, or leave out num_nodes."
            )
        return where


def _scatter(request: Request, variable: Variable, source: str) -> Variable:
    """Return what scatters a computed variable: a factor about 1, or an offset about 0."""
    if not (request.parts and all(part.scatter for part in request.parts)):
        raise ValueError(
            f"{request.name!r} is computed by {source.rpartition('.')[0]!r}, so it cannot be a "
            "parameter, or have a law of its own; declare one of that component's inputs instead. "
            "To scatter it about its computed value, give a law with only cov, such as "
            "Lognormal(cov=0.05), or a Normal, Uniform or Gumbel with only std."
        )
    default = np.ones(variable.shape)
    for part in request.parts:
        default.flat[part.of(request.name, variable.shape)] = part.scatter == "factor"
    units = None if default.all() else variable.units
    return replace(variable, units=units, default=default, computed=True)


def _conversion(request: Request, held: str | None, own: str | None) -> tuple[float, float]:
    units = request.units or own
    if units == held:
        return 1.0, 0.0
    if held is None:
        raise ValueError(
            f"{request.name!r} is declared in {units!r} but has no units in the model; "
            "leave out units, or give the model's variable some."
        )
    if not is_compatible(held, units):
        raise ValueError(
            f"{request.name!r} is declared in {units!r}, which is incompatible with its units in "
            f"the model, {own!r}; use units of the same dimension."
        )
    return unit_conversion(held, units)
