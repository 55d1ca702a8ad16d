"""A model given as a Python function."""

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from math import prod
from typing import Any

import numpy as np
from openmdao.core.system import System
from scipy import sparse

from rbdo_mdao._arrays import Array, Shape
from rbdo_mdao._errors import suggest
from rbdo_mdao.evaluation._failures import (
    check_failures,
    failing_on,
    failure_reason,
    run_in_batches,
)
from rbdo_mdao.evaluation._model import (
    BoundModel,
    Model,
    Request,
    Runs,
    Variable,
    check_step,
    check_units,
    no_input,
    resolve_argument,
)


class FunctionModel(Model):
    """A model given as a function from named inputs to a dict of outputs.

    Parameters
    ----------
    func : callable
        ``func(**inputs)`` returns ``{name: value}``. Scalars arrive as NumPy floats.
    outputs : str, list of str or dict
        The names of the outputs, whose shapes are then learnt from one run; or ``{name: shape}``.
    jacobian : callable, optional
        ``jacobian(**inputs)`` returns ``{(of, wrt): array}``; pairs left out are zero. It is
        checked once against the change of ``func``. Without it, finite differences are used.
    vectorized : bool
        Whether inputs, outputs and derivatives have a leading axis of points.
    step : float, optional
        Relative step of finite differences. By default it is chosen from the measured noise.
    failures : exception class or tuple of them
        Those that mean a failed run and not a bug, beside `AnalysisError` and numerical errors.

    Examples
    --------
    >>> model = FunctionModel(lambda load, area: {"stress": load / area}, "stress")
    """

    def __init__(
        self,
        func: Callable[..., Mapping[str, Any]],
        outputs: str | Sequence[str] | Mapping[str, int | Shape],
        jacobian: Callable[..., Mapping[tuple[str, str], Any]] | None = None,
        vectorized: bool = False,
        *,
        step: float | None = None,
        failures: type[Exception] | Sequence[type[Exception]] = (),
    ) -> None:
        if not callable(func):
            raise TypeError(f"func must be a function of the inputs, but is {func!r}.")
        if not (jacobian is None or callable(jacobian)):
            raise TypeError(f"jacobian must be a function of the inputs, but is {jacobian!r}.")
        self._func = func
        self._shapes = _declared_shapes(outputs)
        self._jacobian = jacobian
        self._vectorized = vectorized
        self._step, self._failures = check_step(step), check_failures(failures)

    def bind(
        self,
        inputs: Sequence[Request],
        outputs: Sequence[Request],
        parent: System | None = None,
    ) -> BoundModel:
        for request in (*inputs, *outputs):
            check_units(request)
        defaults = _match_signature(self._func, [request.name for request in inputs])
        return _BoundFunction(
            self,
            [resolve_argument(request, defaults.get(request.name)) for request in inputs],
            [self._output(request, outputs) for request in outputs],
            defaults,
        )

    def _output(self, request: Request, requests: Sequence[Request]) -> Variable:
        name = request.name
        if name not in self._shapes:
            raise ValueError(f"The model has no output {name!r}. {suggest(name, self._shapes)}")
        units = sorted({other.units for other in requests if other.name == name and other.units})
        if len(units) > 1:
            raise ValueError(
                f"{name!r} is asked for in both {units[0]!r} and {units[1]!r}, but a function has "
                "no units to convert from; use those in which the function returns it."
            )
        shape = self._shapes[name] or ()
        return Variable(name, request.units, shape, np.ones(shape))


class _BoundFunction(BoundModel):
    advice = "A pair that jacobian leaves out counts as zero."

    def __init__(
        self,
        model: FunctionModel,
        inputs: list[Variable],
        outputs: list[Variable],
        optional: Mapping[str, Any],
    ) -> None:
        super().__init__(inputs, outputs, "auto" if model._jacobian else "fd", model._step)
        self._model, self._arguments = model, {*optional, *self.layout}
        self._held = {name: value for name, value in optional.items() if name not in self.layout}
        self.points_per_run = None if model._vectorized else 1
        self.shapes_known = all(model._shapes[output.name] is not None for output in outputs)

    def run(self, x: Array) -> Runs:
        return run_in_batches(
            lambda batch: self._pack(self._call(self._model._func, batch), len(batch)),
            x,
            size=max(len(x), 1) if self._model._vectorized else 1,
            outputs=self.output_size,
            layout=self.layout,
        )

    def probe(self, x: Array) -> Runs | None:
        self.shapes_known = True
        try:
            with np.errstate(all="ignore"):
                result = self._call(self._model._func, x[None])
        except Exception as error:
            # The point is our guess, not the user's: a real bug shows again at the next run.
            reason = failure_reason(error)
            return (np.full((1, self.output_size), np.nan), {0: reason}) if reason else None
        for position, output in enumerate(self.outputs):
            shape = _value(result, output.name).shape[1 if self._model._vectorized else 0 :]
            self.outputs[position] = replace(output, shape=shape, default=np.ones(shape))
        return self._pack(result, 1), {}

    def jacobian(self, x: Array, weights: Array | None = None) -> Array:
        assert self._model._jacobian is not None
        blocks = self._call(self._model._jacobian, x[None])
        if not isinstance(blocks, Mapping) or not all(
            isinstance(key, tuple) and len(key) == 2 for key in blocks
        ):
            raise TypeError("jacobian must return a dict {(of, wrt): array}.")
        rows = []
        for output in self.outputs:
            row = np.zeros((prod(output.shape), self.layout.size))
            for (of, wrt), block in blocks.items():
                if of == output.name and wrt in self.layout.slices:
                    shape = self.layout.shapes[wrt]
                    row[:, self.layout.slices[wrt]] = _block(block, of, wrt, output.shape, shape)
            rows.append(row)
        return np.concatenate(rows) if weights is None else weights @ np.concatenate(rows)

    def input_named(self, name: str, outputs: Collection[str]) -> str | None:
        return name if name in self._arguments else None

    def held(self) -> Iterator[tuple[str, object, str | None]]:
        return ((name, value, None) for name, value in self._held.items())

    def _call(self, func: Callable[..., Any], batch: Array) -> Any:
        if not self._model._failures:
            return func(**self._named(batch))
        with failing_on(self._model._failures):
            return func(**self._named(batch))

    def _named(self, batch: Array) -> dict[str, Any]:
        # Copies, because the function may write to its arguments.
        if self._model._vectorized:
            return {name: value.copy() for name, value in self.layout.unpack(batch).items()}
        point, shapes = batch[0].copy(), self.layout.shapes
        return {
            name: point[where].reshape(shapes[name]) if shapes[name] else point[where.start]
            for name, where in self.layout.slices.items()
        }

    def _pack(self, result: Any, count: int) -> Array:
        columns = [np.empty((count, 0))]
        for output in self.outputs:
            value = _value(result, output.name)
            if self._model._vectorized and value.shape[:1] != (count,):
                raise ValueError(
                    f"A vectorized function must return a leading axis of points, but for {count} "
                    f"point(s) {output.name!r} has shape {value.shape}."
                )
            shape = value.shape[1:] if self._model._vectorized else value.shape
            if shape != output.shape and _squeezed(shape) != _squeezed(output.shape):
                raise ValueError(
                    f"The function returned {output.name!r} with shape {shape}, not "
                    f"{output.shape}. If it always does, give FunctionModel "
                    f"outputs={{{output.name!r}: {shape}}}."
                )
            columns.append(value.reshape(count, -1))
        return np.concatenate(columns, axis=1)


def _declared_shapes(outputs: Any) -> dict[str, Shape | None]:
    names = [outputs] if isinstance(outputs, str) else list(outputs) if np.iterable(outputs) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(
            f"outputs must be a name, a list of names or a dict of shapes, but is {outputs!r}."
        )
    if not isinstance(outputs, Mapping):
        return dict.fromkeys(names)
    shapes: dict[str, Shape | None] = {}
    for name, shape in outputs.items():
        lengths = tuple(shape) if np.iterable(shape) else (shape,)
        if not all(isinstance(length, int | np.integer) and length > 0 for length in lengths):
            raise ValueError(f"The shape of {name!r} is {shape!r}; give one like (), 3 or (2, 3).")
        shapes[name] = tuple(map(int, lengths))
    return shapes


def _match_signature(func: Callable[..., Any], names: list[str]) -> dict[str, Any]:
    """Check that ``func`` can be called with these keywords, and return its defaults."""
    try:
        parameters = list(inspect.signature(func).parameters.values())
    except (TypeError, ValueError):  # Some compiled functions have no signature.
        return {}
    named = {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        for name in names:
            if name not in named:
                raise no_input(name, named)
    declared = set(names)
    for name, parameter in named.items():
        if parameter.default is parameter.empty and name not in declared:
            raise ValueError(
                f"The model's function needs {name!r}; declare it with add_random or "
                "add_parameter, or give the argument a default."
            )
    return {name: p.default for name, p in named.items() if p.default is not p.empty}


def _value(result: Any, name: str) -> Array:
    if not isinstance(result, Mapping):
        raise TypeError(
            f"The model's function must return a dict such as {{{name!r}: value}}, "
            f"but returned a {type(result).__name__}."
        )
    if name not in result:
        raise ValueError(f"The function returned no {name!r}. {suggest(name, map(str, result))}")
    return _real(result[name], repr(name))


def _real(given: Any, label: str) -> Array:
    value = np.asarray(given)
    if value.dtype.kind == "c":  # Python's answer to a fractional power of a negative number
        return np.where(value.imag == 0, value.real, np.nan)
    if value.dtype.kind not in "biuf":
        raise TypeError(f"{label} must be a number or an array of numbers, but is {given!r}.")
    return value.astype(float, copy=False)


def _block(given: Any, of: str, wrt: str, of_shape: Shape, wrt_shape: Shape) -> Array:
    """Return one entry of the user's Jacobian as a matrix."""
    label = f"The derivative of {of!r} with respect to {wrt!r}"
    block = _real(given.toarray() if sparse.issparse(given) else given, label)
    shape = (prod(of_shape), prod(wrt_shape))
    if _squeezed(block.shape) in (_squeezed(shape), _squeezed(of_shape + wrt_shape)):
        return block.reshape(shape)
    # One number for a whole matrix could as well mean its diagonal, so only vectors are filled.
    if block.size == 1 and 1 in shape:
        return np.full(shape, block.item())
    raise ValueError(f"{label} has shape {block.shape}, but must have shape {shape}.")


def _squeezed(shape: Shape) -> Shape:
    return tuple(length for length in shape if length != 1)
