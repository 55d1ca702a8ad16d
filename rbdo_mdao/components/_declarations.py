"""The calls by which a user states a reliability problem."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from rbdo_mdao._arrays import Array
from rbdo_mdao._errors import suggest
from rbdo_mdao.components._checks import (
    as_patterns,
    check_method,
    check_name,
    check_sampling_options,
    check_units,
    numbers,
    outer_name,
    target_index,
)
from rbdo_mdao.components._statements import (
    DeclaredMode,
    DeclaredMoments,
    DeclaredSystem,
    SafeRange,
    Statements,
)
from rbdo_mdao.evaluation._model import Request, Solve
from rbdo_mdao.probability._copulas import Copula
from rbdo_mdao.probability._dependence import Correlation, Coupling, as_names
from rbdo_mdao.probability._distributions import Normal, as_distribution
from rbdo_mdao.probability._joint import Joint
from rbdo_mdao.reliability._method import Method


class Declaring:
    """The calls that state a reliability problem, shared by the study, group and components."""

    _declared: Statements

    def add_random(self, name: str, distribution: Any, units: str | None = None) -> None:
        """Make an independent variable of the model random.

        Parameters
        ----------
        name : str
            Promoted or dotted name in the model; scalar or array.
        distribution : Distribution or continuous SciPy distribution
            A parameter given as a string becomes an input of this system. With `std` or `cov`
            but no `mean`, the mean is an input of the variable's own name, at the model's value.
        units : str, optional
            Units of the distribution; the model's own by default.
        """
        owner = f"Random variable {self._unused_variable(name)!r}"
        try:
            distribution = as_distribution(distribution)._of(name)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{owner}: {error}") from None
        for reference in distribution.references:
            check_name(reference.input, f"the input for the {reference.parameter} of {name!r}")
        request = Request(name, check_units(units, owner), distribution.shape)
        self._declared.random[name] = request
        self._declared.distributions[name] = distribution

    def add_parameter(
        self, name: str, val: ArrayLike | None = None, units: str | None = None
    ) -> None:
        """Make a deterministic input of the model an input of this system.

        Parameters
        ----------
        name : str
            Promoted or dotted name in the model. Outside, each dot becomes a colon.
        val : float or array_like, optional
            Initial value; the model's own by default.
        units : str, optional
            Units of the input; the model's own by default.
        """
        owner = f"Parameter {self._unused_variable(name)!r}"
        value = None if val is None else numbers(val, "val", owner)
        shape = () if value is None else value.shape
        self._declared.parameters[name] = Request(name, check_units(units, owner), shape, value)

    def correlate(self, names: Sequence[str], rho: ArrayLike) -> None:
        """Give random variables a Pearson correlation, by the Nataf model.

        Parameters
        ----------
        names : sequence of str
            Random variables. An array contributes each of its entries.
        rho : float or array_like
            Correlation of the physical values: one number for every pair, or a matrix. One that is
            labelled, as a DataFrame is, is matched by name.
        """
        self._declared.dependence.append(Correlation(names, rho))

    def couple(self, names: Sequence[str], copula: Copula) -> None:
        """Join random variables by a copula; their marginals stay as declared."""
        self._declared.dependence.append(Coupling(names, copula))

    def add_joint(
        self,
        names: Sequence[str],
        distribution: Any,
        units: Mapping[str, str] | None = None,
        shift: Mapping[str, str] | None = None,
        scale: Mapping[str, str] | None = None,
    ) -> None:
        """Make variables random by a joint law or by measured samples, in place of `add_random`.

        Only `MonteCarlo`, `GPCE` and `Kriging` serve such a law, unless it is multivariate normal.

        Parameters
        ----------
        names : sequence of str
            Independent variables of the model. An array takes a column for each entry.
        distribution : array_like, DataFrame or object
            Samples, one in each row; labelled columns are matched by name. Or a law with a
            method ``rvs(size=, random_state=)``, as SciPy's multivariate distributions have.
        units : mapping, optional
            Units of the samples by variable; the model's own by default.
        shift, scale : mapping, optional
            By variable, the name of an input of this system: ``x = shift + scale * sample``.
        """
        names, units = as_names(names), dict(units or {})
        for name in set(units) - set(names):
            raise ValueError(f"add_joint: units names {name!r}. {suggest(name, names)}")
        for name in names:
            check_units(units.get(name), f"Random variable {self._unused_variable(name)!r}")
        if not (shift or scale) and (normal := _as_normal(distribution, len(names))):
            for name, mean, std in zip(names, *normal[:2], strict=True):
                self.add_random(name, Normal(mean=mean, std=std), units.get(name))
            self.correlate(names, normal[2])
            return
        joint = Joint(names, distribution, shift, scale)
        for name in (*joint.shift.values(), *joint.scale.values()):
            check_name(name, "a shift or a scale")
        columns = joint.rows.shape[1]
        shape = (columns,) if len(names) == 1 and columns > 1 else ()
        self._declared.random |= {name: Request(name, units.get(name), shape) for name in names}
        self._declared.joints.append(joint)

    def add_failure_mode(
        self,
        name: str,
        output: str | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        beta: ArrayLike | None = None,
        pf: ArrayLike | None = None,
        method: Method | None = None,
        units: str | None = None,
        indices: Any = None,
    ) -> None:
        """State that the model fails when an output leaves its safe range.

        Parameters
        ----------
        name : str
            Prefix of this mode's outputs, such as ``name:margin``.
        output : str, optional
            Promoted or dotted name in the model; `name` by default. An array gives one mode for
            each entry.
        lower, upper : float or array_like, optional
            The safe range. With neither, `lower` is 0. With both, the two probabilities add up.
        beta, pf : float or array_like, optional
            The target, as a least reliability index or a greatest probability of failure.
        method : Method, optional
            Replaces the system's method for this mode.
        units : str, optional
            Units of the bounds and of the quantile; the output's own by default.
        indices : int, sequence of int or slice, optional
            The entries to keep: positions in the flattened output, or ``om.slicer[...]``.
        """
        owner = f"Failure mode {name!r}"
        key = self._unused_result(name)
        if lower is None and upper is None:
            lower = 0.0
        safe = SafeRange(
            label=self._title(name),
            output=_output(name, output, check_units(units, owner), owner),
            lower=numbers(-np.inf if lower is None else lower, "lower", owner),
            upper=numbers(np.inf if upper is None else upper, "upper", owner),
            indices=indices,
        )
        self._declared.modes[key] = DeclaredMode(
            key, safe.label, (safe,), target_index(beta, pf, owner), check_method(method, owner)
        )

    def add_failure_system(
        self,
        name: str,
        modes: Sequence[str],
        kind: Literal["series", "parallel"] = "series",
        beta: float | None = None,
        pf: float | None = None,
        method: Method | None = None,
    ) -> None:
        """State that the model fails when any (series) or all (parallel) of some modes do.

        Parameters
        ----------
        name : str
            Prefix of the outputs ``name:pf``, ``name:beta`` and, with a target, ``name:margin``.
        modes : sequence of str
            Names of failure modes. Every entry of an array mode is a member.
        kind : {"series", "parallel"}
        beta, pf : float, optional
            The target for the system as a whole.
        method : Method, optional
            Any method that estimates a probability. By default the group's, or else `FORM`.
        """
        owner = f"Failure system {name!r}"
        key = self._unused_result(name)
        if kind not in ("series", "parallel"):
            raise ValueError(f"{owner}: kind={kind!r} must be 'series' or 'parallel'.")
        names = [modes] if isinstance(modes, str) else list(modes)
        if not names or not all(isinstance(mode, str) for mode in names):
            raise ValueError(f"{owner}: modes={modes!r} must list the names of failure modes.")
        target = target_index(beta, pf, owner)
        if target is not None and target.size != 1:
            raise ValueError(f"{owner}: the target must be one number, not {target.size}.")
        if check_method(method, owner) and method and "pf" not in method._outputs:
            raise ValueError(
                f"{owner}: {type(method).__name__} gives no probability; use FORM or sampling."
            )
        self._declared.systems[key] = DeclaredSystem(
            key,
            self._title(name),
            tuple(dict.fromkeys(map(outer_name, names))),
            kind == "series",
            None if target is None else target.item(),
            method,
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

    def _unused_variable(self, name: str) -> str:
        if not isinstance(name, str):
            raise TypeError(f"The name of a model input must be a string, not {name!r}.")
        if name in self._declared.random or name in self._declared.parameters:
            kind = "random" if name in self._declared.random else "a parameter"
            raise ValueError(
                f"{name!r} is already {kind}; declare it once. To design the mean of a random "
                f"variable, name an input in its distribution: Normal(mean={name!r}, std=...)."
            )
        return name

    def _unused_result(self, name: str) -> str:
        key = outer_name(check_name(name, "a failure mode"))
        if key in self._declared.modes or key in self._declared.systems:
            raise ValueError(f"The name {name!r} is already in use; choose another.")
        return key


def _as_normal(law: Any, count: int) -> tuple[Array, Array, Array] | None:
    """Return the means, spreads and correlations of SciPy's normal law for `count` variables."""
    if type(law).__name__ != "multivariate_normal_frozen" or not 1 < law.dim == count:
        return None
    std = np.sqrt(np.diag(law.cov))
    return law.mean, std, law.cov / np.outer(std, std)


def _output(name: str, output: str | None, units: str | None, owner: str) -> Request:
    if output is not None and not isinstance(output, str):
        raise TypeError(f"{owner}: output={output!r} must be the name of a model output.")
    return Request(name if output is None else output, units)
