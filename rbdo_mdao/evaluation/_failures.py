"""Telling a point at which a model has no answer from a bug in the model's code."""

import math
import pickle
import re
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import openmdao.api as om

from rbdo_mdao._arrays import Array, Layout
from rbdo_mdao.evaluation._model import Runs

Failures = tuple[type[Exception], ...]


def _domain_errors() -> Iterator[str]:
    """Yield patterns for this Python's own wording, which changes from version to version."""
    for function in (f for f in vars(math).values() if callable(f)):
        for arguments in ((-2.0,), (math.inf,), (math.nan,), (-2.0, 0.5), (math.inf, 0.0)):
            with suppress(TypeError, ArithmeticError):
                try:
                    function(*arguments)
                except ValueError as error:
                    yield re.escape(str(error).partition(", got")[0])


# Python, SciPy and OpenMDAO report these numerical troubles with general-purpose exceptions.
_NUMERICAL_MESSAGES = {
    ValueError: "|".join({"infs or NaNs", *_domain_errors()}),
    TypeError: r"real number, not '?complex|can't convert complex|instances of .*'complex'",
    RuntimeError: r"[Ss]ingular|NaN entries found|not full rank|Identical rows or columns",
}


def failure_reason(error: BaseException) -> str | None:
    """Return the text of an error that means "no answer at this point", or None for a bug."""
    if isinstance(error, om.AnalysisError | ArithmeticError | np.linalg.LinAlgError) or any(
        isinstance(error, kind) and re.search(pattern, str(error))
        for kind, pattern in _NUMERICAL_MESSAGES.items()
    ):
        return f"{type(error).__name__}: {error}"
    # OpenMDAO replaces some of a component's exceptions by its own.
    if error.__context__ is not None and _raised_by_openmdao(error):
        return failure_reason(error.__context__)
    return None


def check_failures(failures: Any) -> Failures:
    """Return an exception type, or several, as a tuple."""
    kinds = tuple(failures) if isinstance(failures, tuple | list | set) else (failures,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(
            f"failures must be an exception class or a tuple of them, such as ValueError, but is "
            f"{failures!r}."
        )
    return kinds


@contextmanager
def failing_on(failures: Failures) -> Iterator[None]:
    """Turn the exceptions that a user has named into failed runs."""
    try:
        yield
    except Exception as error:
        cause: BaseException | None = error
        while cause and not isinstance(cause, failures):
            cause = cause.__context__ if _raised_by_openmdao(cause) else None
        if cause is None:
            raise
        raise om.AnalysisError(f"{type(cause).__name__}: {cause}") from error


def portable(error: Exception) -> Exception:
    """Return the error in a form that keeps its meaning and its traceback when it is pickled."""
    trace = "".join(traceback.format_exception(error)).rstrip()
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:  # Such as a local class, or one whose constructor has other arguments.
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    if (reason := failure_reason(error)) and not failure_reason(copy):
        copy = om.AnalysisError(reason)
    copy.__notes__ = [f"On a worker:\n{trace}"]  # The trace ends with the earlier notes.
    return copy


def _raised_by_openmdao(error: BaseException) -> bool:
    modules = [
        frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)
    ]
    return bool(modules) and modules[-1].startswith("openmdao.")


def run_in_batches(
    run: Callable[[Array], Array], x: Array, *, size: int, outputs: int, layout: Layout
) -> Runs:
    """Run the rows of x, ``size`` at a time. A batch that fails is halved to find the culprits."""
    y = np.empty((len(x), outputs))
    reasons: dict[int, str] = {}
    # What NumPy would warn of shows in the outputs, and is reported where it matters.
    with np.errstate(all="ignore"):
        for first in range(0, len(x), size):
            spans = [(first, min(first + size, len(x)))]
            while spans:
                start, stop = spans.pop()
                try:
                    y[start:stop] = run(x[start:stop])
                except Exception as error:
                    reason = failure_reason(error)
                    if reason is None:
                        others = f" and {stop - start - 1} more points" if stop - start > 1 else ""
                        error.add_note(f"The model was run at {layout.describe(x[start])}{others}.")
                        error.add_note(
                            "If this only means that it has no answer there, give FunctionModel "
                            f"or OpenMDAOModel failures={type(error).__name__}."
                        )
                        raise
                    if stop - start == 1:
                        y[start], reasons[start] = np.nan, reason
                    else:
                        spans += [((start + stop) // 2, stop), (start, (start + stop) // 2)]
    return y, reasons
