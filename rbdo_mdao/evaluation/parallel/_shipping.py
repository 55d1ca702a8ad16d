"""Sending a model to a new interpreter, with what the script has changed in the user's modules.

Each module is imported there as usual, so that it has one set of globals. Those that then differ
from the script's are given the script's values.
"""

import io
import os
import pickle
import platform
import site
import sys
import sysconfig
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import lru_cache
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import cloudpickle

#: Pickles by the path of attributes that leads to each from its module.
Settings = dict[tuple[str, ...], bytes]

_LARGEST_REMOTE = 2**20  # bytes of one value, since an executor gets them all with every job
_CachedFunction = type(lru_cache(abs))


def pickled(content: object, *, local: bool) -> bytes:
    """Return what another interpreter can load without running the user's script again.

    Only a `local` one is sure to have the files of the user's modules.
    """
    modules = _own_modules()
    # One that is still being imported is running the study, as a script would.
    scripts = [each for each in modules if getattr(each.__spec__, "_initializing", False)]
    modules = [each for each in modules if each not in scripts]
    with ExitStack() as stack:
        for script in scripts:
            if script.__name__ not in cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(script)
                stack.callback(cloudpickle.unregister_pickle_by_value, script)
        largest = sys.maxsize if local else _LARGEST_REMOTE
        states = {m.__name__: (m.__file__, _settings_of(m, largest)) for m in modules}
        body = _dumps(content, modules if local else ())
    return pickle.dumps(((platform.node(), os.getpid()), states, body))


def loaded(shipment: bytes) -> Any:
    origin, states, body = pickle.loads(shipment)
    states = {} if origin == (platform.node(), os.getpid()) else states
    for name in states.keys() & sys.modules.keys():
        _restore(sys.modules[name], states.pop(name)[1])
    sys.meta_path[:] = [_Finder(states), *(f for f in sys.meta_path if not isinstance(f, _Finder))]
    return pickle.loads(body)


class _Finder:
    """Imports the user's modules from where the script has them, and then restores them."""

    def __init__(self, states: dict[str, tuple[str, Settings]]) -> None:
        self._states = states

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        found = PathFinder.find_spec(name, path)
        if name not in self._states:  # It may be a package that a loader made up.
            made_up = not found and any(other.startswith(f"{name}.") for other in self._states)
            return ModuleSpec(name, None, is_package=True) if made_up else None
        file, settings = self._states[name]
        file = file if Path(file).exists() or not found else found.origin or file
        return spec_from_file_location(name, file, loader=_Loader(name, file, settings))


class _Loader(SourceFileLoader):
    def __init__(self, name: str, file: str, settings: Settings) -> None:
        super().__init__(name, file)
        self._settings = settings

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        _restore(module, self._settings)


def _settings_of(module: ModuleType, largest: int) -> Settings:
    """Return a module's globals and its classes' attributes, as far as they can be pickled."""
    found: Settings = {}
    owners: list[tuple[tuple[str, ...], Any]] = [((), module)]
    for path, owner in owners:
        for name, value in list(vars(owner).items()):
            with suppress(Exception):
                if name.startswith("__") or isinstance(value, ModuleType | io.IOBase):
                    continue
                here = ".".join((*path, name))
                defined = callable(value) and getattr(value, "__qualname__", None) == here
                if defined and value.__module__ == module.__name__:
                    owners += [((*path, name), value)] * isinstance(value, type)
                elif not (path and _is_machinery(value)) and len(own := _dumps(value)) <= largest:
                    found[*path, name] = own
    return found


def _is_machinery(attribute: object) -> bool:
    return hasattr(attribute, "__get__") and not isinstance(attribute, FunctionType)


def _restore(module: ModuleType, settings: Settings) -> None:
    """Containers and objects are changed in place, since others may hold them too."""
    for (*path, name), wanted in settings.items():
        # What cannot be restored shows when the worker's first run is compared.
        with suppress(Exception):
            owner: Any = module
            for step in path:
                owner = getattr(owner, step)
            if name in vars(owner) and _dumps(vars(owner)[name]) == wanted:
                continue
            old, new = vars(owner).get(name), pickle.loads(wanted)
            if type(old) is type(new) and isinstance(old, dict | set | list):
                old.clear()
                old.extend(new) if isinstance(old, list) else old.update(new)
            elif type(old) is type(new) and _is_record(old):
                vars(old).update(vars(new))
            else:
                setattr(owner, name, new)


def _is_record(value: object) -> bool:
    """Return whether an object's attributes are all that it holds."""
    plain = type(value).__new__ is object.__new__ or isinstance(value, SimpleNamespace)
    return plain and hasattr(value, "__dict__")


class _Pickler(cloudpickle.Pickler):
    """Lambdas and inner functions of the `modules` keep those modules' own globals."""

    modules: Sequence[ModuleType] = ()

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, _CachedFunction):  # Its cache may hold a program's pipes.
            by_value = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
            if obj.__module__ in by_value or "<locals>" in obj.__qualname__:
                return _cached, (obj.__wrapped__, obj.cache_parameters())
        reduced = super().reducer_override(obj)
        if isinstance(obj, FunctionType) and reduced is not NotImplemented:
            for module in (each for each in self.modules if vars(each) is obj.__globals__):
                make, (code, _, *others), (attributes, slots), *rest = reduced
                state = attributes, slots | {"__globals__": {}}
                return make, (code, _GlobalsOf(module), *others), state, *rest
        return reduced


class _GlobalsOf:
    def __init__(self, module: ModuleType) -> None:
        self._module = module

    def __reduce__(self) -> tuple[Any, ...]:
        return vars, (self._module,)


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)


def _dumps(content: object, modules: Sequence[ModuleType] = ()) -> bytes:
    pickler = _Pickler(file := io.BytesIO())
    pickler.modules = modules
    pickler.dump(content)
    return file.getvalue()


def _own_modules() -> list[ModuleType]:
    """Return the loaded Python modules that are neither installed nor part of this package."""
    installed = (
        *sysconfig.get_paths().values(),
        *site.getsitepackages(),
        site.getusersitepackages(),
    )
    libraries = tuple(path for path in installed if path != sysconfig.get_path("data"))
    ours = ("__main__", "__mp_main__", "rbdo_mdao", "_rbdo_mdao_report", "openmdao")
    return [
        module
        for name, module in list(sys.modules.items())
        if name.partition(".")[0] not in ours
        and type(module) is ModuleType
        and module.__name__ == name
        and (file := vars(module).get("__file__") or "").endswith(".py")
        and not file.startswith(libraries)
    ]
