"""The calls by which a user states a reliability problem."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from rbdo_mdao._arrays import Array
from rbdo_mdao.components.declaring._checks import (
    as_patterns,
    check_confidence,
    check_method,
    check_name,
    check_sampling_options,
    check_units,
    numbers,
    outer_name,
    target_index,
)
from rbdo_mdao.components.declaring._declaring_inputs import DeclaringInputs, law_of
from rbdo_mdao.components.declaring._declaring_tests import DeclaringTests
from rbdo_mdao.components.declaring._statements import (
    DeclaredMode,
    DeclaredMoments,
    DeclaredSystem,
    SafeRange,
)
from rbdo_mdao.evaluation._model import Request, Solve
from rbdo_mdao.probability.distributions._parameters import Distribution
from rbdo_mdao.protocols import Method


class Declaring(DeclaringInputs, DeclaringTests):
    """The calls that state a reliability problem, shared by the study, group and components."""

    def add_failure_mode(
        self,
        name: str,
        output: str | None = None,
        lower: Any = None,
        upper: Any = None,
        beta: ArrayLike | None = None,
        pf: ArrayLike | None = None,
        method: Method | None = None,
        units: str | None = None,
        indices: Any = None,
        *,
        confidence: float | None = None,
    ) -> None:
        """State that the model fails when an output leaves its safe range.

        Parameters
        ----------
        name : str
            Prefix of this mode's outputs, such as ``name:margin``.
        output : str, optional
            Promoted or dotted name in the model; `name` by default. An array gives one mode for
            each entry.
        lower, upper : float, array_like, str or distribution, optional
            The safe range. With neither, `lower` is 0. With both, the two probabilities add up. A
            string names another variable of the model, and a distribution is a limit that scatters.
        beta, pf : float or array_like, optional
            The target, as a least reliability index or a greatest probability of failure.
        method : Method, optional
            Replaces the system's method for this mode.
        units : str, optional
            Units of the bounds and of the quantile; the output's own by default.
        indices : int, sequence of int or slice, optional
            The entries to keep: positions in the flattened output, or ``om.slicer[...]``.
        confidence : float, optional
            The confidence, such as 0.95, with which it must hold, given the data behind each `fit`.
        """
        owner = f"Failure mode {name!r}"
        key = self._unused_result(name)
        if lower is None and upper is None:
            lower = 0.0
        request = _output(name, output, check_units(units, owner), owner)
        laws: dict[str, Distribution] = {}

        def bound(given: Any, side: str, none: float) -> Array | str:
            if _is_name(given):
                return given
            if not (
                isinstance(given, Distribution) or hasattr(given, "cdf") or hasattr(given, "pdf")
            ):
                return numbers(none if given is None else given, side, owner)
            laws[f"{key}:{side}"] = law_of(f"{key}:{side}", given, owner)
            return f"{key}:{side}"

        ends = bound(lower, "lower", -np.inf), bound(upper, "upper", np.inf)
        safe = SafeRange(self._title(name), request, *ends, indices)
        self._declared.modes[key] = DeclaredMode(
            key,
            safe.label,
            (safe,),
            target_index(beta, pf, owner),
            check_method(method, owner),
            confidence=check_confidence(confidence, owner),
        )
        self._declared.distributions |= laws
        self._declared.limits |= dict.fromkeys(laws, request)

    def add_failure_system(
        self,
        name: str,
        modes: Sequence[str],
        kind: Literal["series", "parallel"] = "series",
        beta: float | None = None,
        pf: float | None = None,
        method: Method | None = None,
        *,
        at_least: int | None = None,
        confidence: float | None = None,
    ) -> None:
        """State that the model fails when any (series), all (parallel) or some of its modes do.

        Parameters
        ----------
        name : str
            Prefix of the outputs ``name:pf``, ``name:beta`` and, with a target, ``name:margin``.
        modes : sequence of str
            Names of failure modes, or of other systems. Every entry of an array mode is a member.
        kind : {"series", "parallel"}
        beta, pf : float, optional
            The target for the system as a whole.
        method : Method, optional
            Any method that estimates a probability. By default the group's, or else `FORM`.
        at_least : int, optional
            In place of `kind`: how many members must fail.
        confidence : float, optional
            The confidence, such as 0.95, with which it must hold, given the data behind each `fit`.
        """
        owner = f"Failure system {name!r}"
        key = self._unused_result(name)
        if kind not in ("series", "parallel"):
            raise ValueError(f"{owner}: kind={kind!r} must be 'series' or 'parallel'.")
        whole = isinstance(at_least, Integral) and not isinstance(at_least, bool)
        if at_least is not None and not (whole and at_least >= 1 and kind == "series"):
            raise ValueError(
                f"{owner}: at_least={at_least!r} must be a whole number from 1, given without kind."
            )
        names = [modes] if isinstance(modes, str) else list(modes)
        if not names or not all(isinstance(mode, str) for mode in names):
            raise ValueError(f"{owner}: modes={modes!r} must list the names of failure modes.")
        target = target_index(beta, pf, owner)
        if target is not None and target.size != 1:
            raise ValueError(f"{owner}: the target must be one number, not {target.size}.")
        if (checked := check_method(method, owner)) and "pf" not in checked._outputs:
            raise ValueError(
                f"{owner}: {type(method).__name__} gives no probability; use FORM or sampling."
            )
        self._declared.systems[key] = DeclaredSystem(
            key,
            self._title(name),
            tuple(dict.fromkeys(map(outer_name, names))),
            int(at_least or 1) if kind == "series" else None,
            None if target is None else target.item(),
            checked,
            check_confidence(confidence, owner),
        )

    def add_quantile(
        self,
        name: str,
        output: str | None = None,
        probability: float | None = None,
        method: Method | None = None,
        units: str | None = None,
        indices: Any = None,
        *,
        confidence: float | None = None,
    ) -> None:
        """Add the output ``name:quantile``, below which a model output stays with a probability.

        Parameters
        ----------
        name, output, units, indices
            As for `add_failure_mode`.
        probability : float
            Such as 0.975. With an `Interval` or a `confidence`, the quantile is the greatest from
            0.5 up, and the least below that.
        method : Method, optional
            Any method. By default the group's, or else first order.
        confidence : float, optional
            That with which the true quantile is no farther out, given the data behind each `fit`.
        """
        owner = f"Quantile {name!r}"
        key = self._unused_result(name)
        if not (isinstance(probability, Real) and 1e-200 < probability < 1):
            raise ValueError(
                f"{owner}: probability={probability!r} must lie between 0 and 1, such as 0.975."
            )
        ends = (-np.inf, 0.0) if probability >= 0.5 else (0.0, np.inf)
        request = _output(name, output, check_units(units, owner), owner)
        safe = SafeRange(self._title(name), request, np.array(ends[0]), np.array(ends[1]), indices)
        self._declared.modes[key] = DeclaredMode(
            key,
            safe.label,
            (safe,),
            None,
            check_method(method, owner),
            confidence=check_confidence(confidence, owner),
            tail=abs(float(ndtri(float(probability)))),
        )

    def add_moments(
        self,
        name: str,
        output: str | None = None,
        method: Method | None = None,
        *,
        rtol: float = 0.02,
        max_calls: int = 10_000,
    ) -> None:
        """Add the outputs ``name:mean`` and ``name:std``, in the units of a model output.

        Parameters
        ----------
        name : str
        output : str, optional
            Promoted or dotted name in the model; `name` by default. It may be an array.
        method : Method, optional
            `MonteCarlo`, `GPCE` and `Kriging` give them from their own runs. Others leave them to a
            rule that is refined as needed.
        rtol, max_calls
            For that rule: the error allowed in both, as a share of the standard deviation, and the
            most runs at one design. If those do not suffice, a warning says so.
        """
        owner = f"Moments {name!r}"
        key = outer_name(check_name(name, "moments"))
        if key in self._declared.moments:
            raise ValueError(f"The name {name!r} is already in use; choose another.")
        request = _output(name, output, None, owner)
        check_sampling_options(owner, rtol, max_calls)
        self._declared.moments[key] = DeclaredMoments(
            self._title(name), request, check_method(method, owner), rtol, int(max_calls)
        )

    def solve_for(self, variables: str | Sequence[str], equalities: str | Sequence[str]) -> None:
        """Solve for design variables of the model at every point, so that its equalities hold.

        This serves a model whose physics is left to the optimizer: the defects of a collocation,
        trim, or the couplings of an IDF model. Derivatives pass through the solve, and a solve that
        fails is a failed run.

        Parameters
        ----------
        variables, equalities : str or sequence of str
            Names or globs of the model's design variables, and of its equality constraints. With
            their own indices, they must have as many entries as each other.
        """
        self._declared.solves.append(
            Solve(as_patterns(variables, "solve_for"), as_patterns(equalities, "solve_for"))
        )

    def nominal_only(self, equalities: str | Sequence[str]) -> None:
        """State that equality constraints of the model are meant for the nominal design alone.

        Random inputs may then disturb them, as they do the final state of a planned trajectory.

        Parameters
        ----------
        equalities : str or sequence of str
            Names or globs.
        """
        self._declared.nominal_only += as_patterns(equalities, "nominal_only")

    def _title(self, name: str) -> str:
        """Return what results call the mode or moments of this name."""
        return outer_name(name)

    def _unused_result(self, name: str) -> str:
        key = outer_name(check_name(name, "a failure mode"))
        if key in {*self._declared.modes, *self._declared.systems, *self._declared.tests}:
            raise ValueError(f"The name {name!r} is already in use; choose another.")
        return key


def _is_name(bound: Any) -> bool:
    """Return whether a bound is a name. Text that spells a number is that number."""
    try:
        float(bound)
    except (TypeError, ValueError):
        return isinstance(bound, str)
    return False


def _output(name: str, output: str | None, units: str | None, owner: str) -> Request:
    if output is not None and not isinstance(output, str):
        raise TypeError(f"{owner}: output={output!r} must be the name of a model output.")
    return Request(name if output is None else output, units)
