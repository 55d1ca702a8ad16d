"""The call by which a user says that every article is tested."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbdo_mdao.components.declaring._checks import check_name, numbers, outer_name
from rbdo_mdao.components.declaring._statements import DeclaredTest, Statements
from rbdo_mdao.evaluation._model import Request
from rbdo_mdao.probability.distributions._families import Normal

# Of a measurement's error. So much of it is taken as uniform, which makes the measurement a range
# and changes the error's density by under 1% as far as five standard deviations.
_HALF_WIDTH = 0.25


class DeclaringTests:
    _declared: Statements
    add_failure_mode: Any

    def add_test(
        self,
        name: str,
        output: str,
        lower: Any = None,
        upper: Any = None,
        measured: ArrayLike | None = None,
        error: ArrayLike | None = None,
        at: Mapping[str, ArrayLike | str] | None = None,
        pf: float | None = None,
    ) -> None:
        """State that each article has passed a test. Every other probability is then conditional.

        Parameters
        ----------
        name : str
            With bounds, ``name:pf`` is the chance that an article is rejected.
        output : str
            What is observed in the test.
        lower, upper : optional
            It stayed within these, which are as for `add_failure_mode`.
        measured : float or array_like, optional
            Or it gave this value.
        error : float or array_like, optional
            The standard deviation of the observation's normal error. `measured` needs it.
        at : mapping, optional
            Inputs of the model that are set in the test: to a number in their declared units, or
            to the variable of a name. A new name becomes an input, which can be designed. The other
            inputs are as in service.
        pf : float, optional
            The greatest chance of rejection.
        """
        owner, bounded = f"Test {name!r}", lower is not None or upper is not None
        if bounded == (measured is not None) or not (bounded or (error is not None and pf is None)):
            raise ValueError(f"{owner}: give lower or upper, or else measured and error but no pf.")
        spread = None if error is None else numbers(error, "error", owner)
        if spread is not None and not (spread > 0).all():
            raise ValueError(f"{owner}: error={error!r} must be a standard deviation above 0.")
        conditions = {
            key: check_name(v, "an input")
            if isinstance(v, str)
            else numbers(v, f"at[{key!r}]", owner)
            for key, v in (at or {}).items()
        }
        if measured is not None and spread is not None:
            value, half = numbers(measured, "measured", owner), _HALF_WIDTH * spread
            lower, upper, spread = value - half, value + half, np.sqrt(spread**2 - half**2 / 3)
        elif spread is not None:
            lower, upper = (
                e if e is None else numbers(e, "a bound", owner) for e in (lower, upper)
            )
        self.add_failure_mode(name, output, lower=lower, upper=upper, pf=pf)

        declared, key = self._declared, outer_name(name)
        [safe] = (mode := declared.modes.pop(key)).ranges
        safe = replace(safe, output=Request(output, test=key))
        declared.limits |= {n: safe.output for n in declared.limits if n.rpartition(":")[0] == key}
        if spread is not None:
            safe = replace(safe, less=f"{key}:error")
            shape = np.broadcast_shapes(spread.shape, np.shape(safe.lower), np.shape(safe.upper))
            declared.distributions[f"{key}:error"] = Normal(mean=np.zeros(shape), std=spread)
            declared.limits[f"{key}:error"] = safe.output
        mode = replace(mode, ranges=(safe,), joint=True)
        declared.tests[key] = DeclaredTest(mode, conditions, not bounded)
        declared.modes |= {key: mode} if bounded else {}
