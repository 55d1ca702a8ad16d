"""``openmdao rbdo``. Every ``openmdao`` command loads this module, so it imports late."""

import os
import runpy
import sys
import warnings
from argparse import ArgumentParser, Namespace
from ast import literal_eval
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from inspect import Parameter, signature
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rbdo_mdao._errors import ReliabilityWarning, suggest


def command() -> tuple[Callable[..., None], Callable[..., None], str]:
    """Return the parser's setup, the executor and the help text, as OpenMDAO asks of a plugin."""
    return _add_arguments, _execute, "Check a reliability study, or compare strategies on it."


def _add_arguments(parser: ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    actions.add_parser("list", help="List the built-in problems, the methods and the drivers.")
    about = "Try a study's model in a handful of runs, and say what the study will take."
    _add_problem(actions.add_parser("check", help=about, description=about))
    about = "Optimize one problem by several strategies, and verify each design."
    add = _add_problem(actions.add_parser("compare", help=about, description=about)).add_argument
    for option in ("methods", "drivers"):
        add(
            f"--{option}",
            nargs="+",
            action="extend",
            metavar="NAME",
            help=f"The {option} to run; 'openmdao rbdo list' names them.",
        )
    add("--rtol", type=float, default=0.05, help="Relative half-width of the verified intervals.")
    add("--max-calls", type=int, default=100_000, help="Most runs to verify one mode.")
    add("--no-verify", action="store_true", help="Skip the verification.")
    add("--csv", type=Path, metavar="FILE", help="Also write the results to this file.")


def _add_problem(parser: ArgumentParser) -> ArgumentParser:
    parser.add_argument("problem", metavar="PROBLEM", help="A built-in name, or file.py:function.")
    parser.add_argument(
        "--set",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=VALUE",
        help="Arguments of the problem's function, such as marginal=uniform or beta=2.",
    )
    return parser


def _execute(options: Namespace, user_args: list[str]) -> None:
    try:
        if options.action == "list":
            _list()
        else:
            with _no_output_folders():
                (_check if options.action == "check" else _compare)(options, user_args)
    except KeyboardInterrupt:
        sys.exit(130)
    except Exception as error:  # The user's own file can raise anything.
        kind = "" if type(error) in (ValueError, TypeError) else f"{type(error).__name__}: "
        sys.exit(f"openmdao rbdo: error: {kind}{error}")


def _list() -> None:
    from rbdo_mdao._table import Table
    from rbdo_mdao.problems._catalog import _BUILDERS
    from rbdo_mdao.reporting._strategies import DRIVERS, METHODS

    rows = []
    for name, function in _BUILDERS.items():
        parameters = signature(function).parameters
        variants = [
            f"{each.name}={each.default}"
            for each in parameters.values()
            if each.name not in ("start", "method", "derivatives", "num_nodes")
        ]
        rows.append((name, "design" if "start" in parameters else "analysis", " ".join(variants)))
    print(Table(("problem", "kind", "variants (--set)"), rows))
    print(f"\nmethods: {', '.join(METHODS)}\ndrivers: {', '.join(DRIVERS)}")


def _check(options: Namespace, user_args: list[str]) -> None:
    from rbdo_mdao.study._dry_run import dry_run

    prob = _with_settings(_function(options.problem, user_args), options.set)()
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):  # It lists them.
        found = dry_run(prob)
    prob.cleanup()
    print(found)
    if found.problems:
        sys.exit(1)


def _compare(options: Namespace, user_args: list[str]) -> None:
    from rbdo_mdao.reporting._compare import compare

    if options.csv and (options.csv.is_dir() or not options.csv.parent.is_dir()):
        raise ValueError(f"--csv {str(options.csv)!r} must be a file in a folder that exists.")
    rows = compare(
        _with_settings(_function(options.problem, user_args), options.set),
        _names(options.methods),
        _names(options.drivers),
        verify=not options.no_verify,
        rtol=options.rtol,
        max_calls=options.max_calls,
    )
    print(rows)
    if options.csv:
        rows.to_csv(options.csv)
    if not any(row.success for row in rows):
        sys.exit("openmdao rbdo: no strategy succeeded.")


def _names(words: list[str] | None) -> list[str] | None:
    return words and [name for word in words for name in word.split(",") if name]


def _function(problem: str, user_args: list[str]) -> Callable[..., Any]:
    """Return the function that builds a built-in problem, or the one in ``file.py:function``."""
    from rbdo_mdao.problems._catalog import _BUILDERS, load

    if problem.endswith(".py"):
        raise ValueError(f"Name the function that builds the Problem, as in {problem}:build.")
    if ":" not in problem:
        return _BUILDERS.get(problem, partial(load, problem))  # which explains a wrong name
    file, _, name = problem.rpartition(":")
    if not Path(file).is_file():
        raise ValueError(f"There is no file {file!r}.")
    # As for a script, its neighbours can be imported and it sees the arguments after "--".
    sys.path.insert(0, str(Path(file).resolve().parent))
    sys.argv[:] = [file, *user_args]
    functions = {key: value for key, value in runpy.run_path(file).items() if callable(value)}
    if name not in functions:
        raise ValueError(f"{file!r} has no function {name!r}. {suggest(name, functions)}")
    return functions[name]


def _with_settings(function: Callable[..., Any], settings: list[str]) -> Callable[[], Any]:
    parameters = signature(function).parameters
    takes_any = any(each.kind is Parameter.VAR_KEYWORD for each in parameters.values())
    values = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals:
            raise ValueError(f"--set {setting!r} must be NAME=VALUE, such as beta=2.")
        if name not in parameters and not takes_any:
            raise ValueError(f"The problem has no argument {name!r}. {suggest(name, parameters)}")
        try:
            values[name] = literal_eval(text.title() if text in ("true", "false") else text)
        except (ValueError, SyntaxError):
            values[name] = text
    return partial(function, **values)


@contextmanager
def _no_output_folders() -> Iterator[None]:
    """Send OpenMDAO's files to a temporary folder, unless the environment says otherwise."""
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        defaults = {"OPENMDAO_WORKDIR": folder, "OPENMDAO_REPORTS": "0"}
        added = {name: value for name, value in defaults.items() if name not in os.environ}
        os.environ.update(added)
        try:
            yield
        finally:
            for name in added:
                os.environ.pop(name, None)
