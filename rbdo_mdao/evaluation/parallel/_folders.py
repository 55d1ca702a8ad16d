"""A working folder for each copy of a model that runs an external program."""

import os
import shlex
import shutil
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import openmdao.api as om

from rbdo_mdao.evaluation._openmdao_private import problems_within

_SMALL = 2**20  # bytes; scripts and templates are copied without being named


@dataclass(frozen=True)
class Files:
    """The paths that a model's external programs are known to use."""

    #: Input files, and every word of a command, since any might be a path.
    read: frozenset[str]
    written: frozenset[str]


def external_codes(problem: om.Problem) -> list[om.ExternalCodeComp]:
    kinds = (om.ExternalCodeComp, om.ExternalCodeImplicitComp)
    return [code for each in problems_within(problem) for code in each.model.system_iter(typ=kinds)]


def files_of(codes: Iterable[om.ExternalCodeComp]) -> Files:
    read: list[object] = []
    written: list[object] = []
    for code in codes:
        for option in ("command", "command_apply", "command_solve"):
            command = code.options[option] if option in code.options else []  # noqa: SIM401
            read += _words(command) if isinstance(command, str) else command
        read += [*code.options["external_input_files"], code.stdin]
        written += [*code.options["external_output_files"], code.stdout]
    return Files(_paths(read), _paths(written))


def scratch_root(token: str) -> Path:
    """Return the folder, on this machine, that holds those of all workers of one analysis."""
    return Path(tempfile.gettempdir(), f"rbdo_mdao-{token}")


def fill_folder(scratch: Path, home: Path, files: Files) -> Path:
    """Return a stand-in for the folder ``home`` within ``scratch``.

    It holds copies, since workers would overwrite each other's files through links.
    """
    folder = scratch / home.relative_to(home.anchor)  # As deep, so that "../" stays in scratch.
    folder.mkdir(parents=True, exist_ok=True)
    for path in home.glob("[!.]*"):
        with suppress(OSError):  # Nothing says that the model needs this one.
            if path.name not in files.written and path.is_file() and path.stat().st_size <= _SMALL:
                shutil.copy2(path, folder)
    for name in files.read | files.written:
        source, copy = home / name, Path(os.path.normpath(folder / name))
        if not copy.is_relative_to(scratch) or folder.is_relative_to(copy):
            continue
        if os.path.isdir(source.parent):
            copy.parent.mkdir(parents=True, exist_ok=True)
        if name in files.written:  # An old result must not pass for a new one.
            continue
        if os.path.isdir(source):
            shutil.copytree(source, copy, dirs_exist_ok=True)
        elif os.path.isfile(source) and not copy.exists():
            shutil.copy2(source, copy)
    return folder


def check_apart(one: Files, other: Files) -> None:
    """Refuse two copies of a model that would write to the same file."""
    for name in sorted(one.written & other.written):
        if os.path.isabs(name) and name != os.devnull:
            raise ValueError(
                f"Every worker would write to {name!r}. Give the external code a relative path, "
                "which then lies in a folder of each worker's own."
            )


def _words(command: str) -> list[str]:
    words = shlex.shlex(command, posix=True, punctuation_chars=True)
    words.whitespace_split = True
    try:
        return list(words)
    except ValueError:  # The shell's rules for quotes are wider.
        return command.split()


def _paths(given: list[object]) -> frozenset[str]:
    return frozenset(os.path.normpath(p) for p in given if isinstance(p, str | os.PathLike))
