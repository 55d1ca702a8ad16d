"""The derivatives of an analysis's inputs in a driver's design variables."""

import numpy as np
from openmdao.core.driver import Driver
from scipy import sparse

from rbdo_mdao._arrays import Array
from rbdo_mdao.components.declaring._checks import outer_name
from rbdo_mdao.components.systems._reliability_comp import ReliabilityComp
from rbdo_mdao.drivers._space import DesignSpace
from rbdo_mdao.evaluation import _openmdao_private as private
from rbdo_mdao.evaluation._model import Request
from rbdo_mdao.evaluation.adapters._openmdao_variables import Catalogue


class Chain:
    """An input that is a design variable has a constant slope; a computed one takes solves."""

    def __init__(self, driver: Driver, space: DesignSpace, comp: ReliabilityComp) -> None:
        prob, analysis = private.driver_problem(driver), comp._current_analysis()
        inputs = [f"{comp.pathname}.{outer_name(name)}" for name in analysis.variables.public]
        ports = Catalogue(prob, None).outputs([Request(name) for name in inputs])
        vector = private.output_vector(prob.model)
        stored, places, count = vector.copy(), ports.positions[0], space.variables.size
        # Setting the variables shows where each is stored, and in what units.
        found = []
        for x in (np.zeros(count), np.ones(count), np.arange(count, dtype=float)):
            private.set_design(driver, space.variables.unpack(x))
            found.append(vector.copy())
        vector[:], rates = stored, np.nan_to_num(found[1] - found[0])
        self._held = held = private.own_positions(prob.model)[moved := rates != 0]
        which = np.rint((found[2] - found[0])[moved] / rates[moved]).astype(np.intp)
        stores = sparse.csr_array((rates[moved], (held, which)), (max([*held, *places]) + 1, count))
        self._direct, self._of_held = stores[places], stores[held]
        self._factors = sparse.diags_array(ports.factor, shape=(analysis.layout.size, places.size))

        #: The width of the bounds of each input that is a design variable; otherwise 0.
        self.ranges = abs(self._factors @ self._direct) @ (space.box.upper - space.box.lower)
        designs = set(private.design_variables(prob.model).values())
        computed = sorted((private.downstream(prob.model, designs) - designs) & {*ports.sources})
        self._totals = computed and private.Totals(prob, computed, sorted(designs))
        own = [private.output_positions(prob.model, source) for source in computed]
        self._computed = np.flatnonzero(np.isin(places, np.concatenate([places[:0], *own])))
        self._read, mode = places[self._computed], (private.setup_arguments(prob) or {})["mode"]
        self._reverse = mode == "rev" or (mode == "auto" and self._read.size < held.size)

    def applied(self, slopes: Array) -> sparse.csr_array:
        """Turn derivatives in p into derivatives in the design, where the model stands."""
        in_stored = sparse.csr_array(slopes) @ self._factors
        found = in_stored @ self._direct
        if not self._totals:
            return found
        with self._totals.linearized() as product:
            if self._reverse:
                block = product("rev", self._read, np.eye(self._read.size), self._held)
            else:
                block = product("fwd", self._held, np.eye(self._held.size), self._read).T
        return found + in_stored[:, self._computed] @ sparse.csr_array(block) @ self._of_held
