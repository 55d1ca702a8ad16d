"""The calls by which a user says what is known of the inputs of a model."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rbdo_mdao._arrays import Array, Shape
from rbdo_mdao._errors import suggest
from rbdo_mdao.components.declaring._checks import check_name, check_units, numbers
from rbdo_mdao.components.declaring._statements import DeclaredInterval, Statements
from rbdo_mdao.evaluation._model import Part, Request, no_input
from rbdo_mdao.probability.dependence._copulas import Copula
from rbdo_mdao.probability.dependence._fields import Field, modes_of_kernel
from rbdo_mdao.probability.dependence._samples import Joint
from rbdo_mdao.probability.dependence._statements import Correlation, Coupling, as_names
from rbdo_mdao.probability.distributions._affine import Affine
from rbdo_mdao.probability.distributions._families import Normal, as_distribution
from rbdo_mdao.probability.distributions._interval import Interval
from rbdo_mdao.probability.distributions._parameters import Distribution

_SHOWN = 6  # indices in a label


class DeclaringInputs:
    _declared: Statements

    def add_random(
        self,
        name: str,
        distribution: Any,
        units: str | None = None,
        shift: str | None = None,
        scale: str | None = None,
        *,
        indices: Any = None,
        latent: bool = False,
    ) -> None:
        """Make a variable of the model random, or a keyword argument of its factory.

        Parameters
        ----------
        name : str
            Promoted or dotted name in the model; scalar or array.
        distribution : Distribution, SciPy distribution, gaussian_kde or Interval
            A parameter given as a string becomes an input of this system. With `std` or `cov`
            but no `mean`, the mean is an input of the variable's own name, at the model's value.
            A variable that the model computes takes such a law only, and scatters about its
            computed value for everything that reads it.
        units : str, optional
            Units of the distribution; the model's own by default.
        shift, scale : str, optional
            Names of inputs of this system: the variable is ``shift + scale * x``.
        indices : sequence of int, slice or om.slicer, optional
            The entries that scatter; the others stay as the model or the design has them. Several
            calls may share an array.
        latent : bool
            Whether the model does not take it. It then serves as a `Given` or as a limit.
        """
        label = self._unused_label(name, indices, units)
        owner = f"Random variable {label!r}"
        if latent and indices is not None:
            raise ValueError(f"{owner} is latent, so it is in no array; leave out indices.")
        if isinstance(distribution, Interval):
            for each in (each for each in (shift, scale) if each is not None):
                check_name(each, "a shift or a scale")
            request = _request(name, units, distribution.lower.shape, indices, None)
            self._declared.intervals[label] = DeclaredInterval(distribution, shift, scale)
        else:
            law = self._declared.distributions[label] = law_of(
                name, distribution, owner, shift, scale
            )
            request = _request(name, units, law.shape, indices, law._scatter_about(name))
        self._declared.random[label] = request
        if latent:
            self._declared.latent.add(name)

    def add_random_field(
        self,
        name: str,
        distribution: Any,
        coordinates: ArrayLike,
        length: ArrayLike,
        kernel: Any = "squared-exponential",
        *,
        kept: float = 0.999,
        units: str | None = None,
        indices: Any = None,
    ) -> None:
        """Make an array of the model a random field, or a random process in time.

        The analysis sees only the amplitudes of the modes that matter.

        Parameters
        ----------
        name, distribution, units, indices
            As for `add_random`. Every entry keeps this distribution exactly.
        coordinates : array_like
            One number, or one row, for each entry.
        length : float or array_like
            The correlation length, in the units of the coordinates; or one for each column.
        kernel : {"squared-exponential", "exponential", "matern32", "matern52"} or callable
            The correlation at r lengths apart, such as ``exp(-r**2)``. It is that of the normal
            variables behind the entries.
        kept : float
            The share of every entry's variance that the modes must hold.
        """
        label = self._unused_label(name, indices, units)
        owner = f"Random field {label!r}"
        law = law_of(name, distribution, owner)
        try:
            modes = modes_of_kernel(coordinates, length, kernel, kept)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{owner}: {error}") from None
        shape = law.shape or np.shape(coordinates)[:-1] or np.shape(coordinates)
        self._declared.random[label] = _request(
            name, units, shape, indices, law._scatter_about(name)
        )
        self._declared.distributions[label] = law
        self._declared.fields.append(Field([label], modes))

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
            labelled, as a DataFrame is, is matched by name. One that is singular is reduced to its
            modes, as in `add_random_field`.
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
            self._unused_label(name, None, units.get(name))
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

    def _unused_label(self, name: str, indices: Any, units: str | None) -> str:
        """Return what a new random variable is called. Some entries may be of a parameter."""
        label = name if indices is None else f"{name}[{_as_typed(indices)}]"
        check_units(units, f"Random variable {self._unused_variable(label)!r}")
        return label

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


def law_of(
    name: str, distribution: Any, owner: str, shift: str | None = None, scale: str | None = None
) -> Distribution:
    """Return what a user gave as the law of the variable of this name."""
    try:
        law = as_distribution(distribution)._of(name)
        law = law if shift is None and scale is None else Affine(law, shift, scale)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{owner}: {error}") from None
    for reference in law.references:
        if reference.input == name and name.endswith("]"):
            raise no_input(name, [name.partition("[")[0]])
        check_name(reference.input, f"the input for the {reference.parameter} of {name!r}")
    return law


def _request(name: str, units: str | None, shape: Shape, indices: Any, scatter: Any) -> Request:
    if indices is None:
        return Request(name, units, shape, parts=(Part(..., scatter),))
    return Request(name, units, parts=(Part(deepcopy(indices), scatter),))


def _as_typed(indices: Any) -> str:
    """Return indices as they stand between brackets; a long list is abridged."""
    if isinstance(indices, tuple):
        return ", ".join(_as_typed(e).join("[]" if np.ndim(e) else ("", "")) for e in indices)
    if isinstance(indices, slice):
        ends = (indices.start, indices.stop, indices.step)
        return ":".join("" if end is None else str(end) for end in ends).removesuffix(":")
    listed = [*map(str, np.ravel(indices))]
    shown = listed if len(listed) <= _SHOWN else [*listed[: _SHOWN - 2], "...", listed[-1]]
    return ", ".join(shown).replace("Ellipsis", "...")


def _as_normal(law: Any, count: int) -> tuple[Array, Array, Array] | None:
    """Return the means, spreads and correlations of SciPy's normal law for `count` variables."""
    if type(law).__name__ != "multivariate_normal_frozen" or not 1 < law.dim == count:
        return None
    std = np.sqrt(np.diag(law.cov))
    return law.mean, std, law.cov / np.outer(std, std)
