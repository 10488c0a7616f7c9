"""Building the module that ``--network`` names. This is the one place where a user's file is run."""

from __future__ import annotations

import contextlib
import importlib
import importlib.util
import inspect
import sys
from pathlib import Path
from types import ModuleType
from typing import Any, Iterator

from torch import nn

from edgepitch.errors import EdgepitchError, unknown
from edgepitch.exporting.importers.user_tracing import line_of


@contextlib.contextmanager
def built_network(network: str) -> Iterator[nn.Module]:
    """The module from ``file.py:Name`` or ``package.module:Name``. Meanwhile, the file's neighbours can be imported."""
    place, _, name = network.rpartition(":")
    if not place or not name.isidentifier():
        raise EdgepitchError(
            f"The network is {network!r}. Give a file and a class or function in it, as in mine.py:Net."
        )
    is_file = place.endswith(".py") or Path(place).name != place
    if is_file and not Path(place).is_file():
        raise EdgepitchError(f"{place} is not a file. Give the Python file that defines {name}.")
    root, dotted = _within_its_package(Path(place).resolve()) if is_file else (Path.cwd(), place)
    with _importable([Path(place).resolve().parent if is_file else root, root, Path.cwd()]):
        with _users_code(f"Importing {place}"):
            script = _run_file(Path(place), dotted) if is_file else importlib.import_module(dotted)
        yield _built(script, name, network)


def _within_its_package(file: Path) -> tuple[Path, str]:
    root, parts = file.parent, [file.stem]
    while (root / "__init__.py").is_file() and root != root.parent:
        root, parts = root.parent, [root.name, *parts]
    return root, ".".join(parts)


def _run_file(file: Path, dotted: str) -> ModuleType:
    """By its path, since a name such as ``model`` or ``select`` may stand for another module already."""
    found = importlib.util.spec_from_file_location(dotted, file.resolve())
    if not (found and found.loader):
        raise ImportError("its name does not end in .py")
    script = importlib.util.module_from_spec(found)
    sys.modules.setdefault(dotted, script)
    found.loader.exec_module(script)
    return script


def _built(script: ModuleType, name: str, network: str) -> nn.Module:
    if not hasattr(script, name):
        own = [key for key, value in vars(script).items() if getattr(value, "__module__", "") == script.__name__]
        raise unknown(f"class or function of {network.rpartition(':')[0]}", name, own)
    made: Any = getattr(script, name)
    if callable(made) and not isinstance(made, nn.Module):
        try:
            inspect.signature(made).bind()
        except TypeError as error:
            raise EdgepitchError(
                f"{network} cannot be called without arguments ({error}). Add a function that takes none and returns "
                f"{name}(...), and name that."
            ) from error
        with _users_code(f"Calling {network}"):
            made = made()
    if not isinstance(made, nn.Module):
        raise EdgepitchError(
            f"{network} gives {type(made).__name__}. Name a torch.nn.Module, or a function that makes one."
        )
    return made


@contextlib.contextmanager
def _importable(folders: list[Path]) -> Iterator[None]:
    """Afterwards the modules from these folders are forgotten, so that another script may have its own."""
    path, known, arguments = list(sys.path), set(sys.modules), sys.argv
    sys.path[:0] = map(str, folders)
    sys.argv = sys.argv[:1]  # a training script may parse them as it is imported
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path[:], sys.argv = path, arguments
        added = set(sys.modules) - known
        local = {name for name in added if any(_lies_in(folder, name) for folder in folders if str(folder) not in path)}
        for name in added:
            if name.partition(".")[0] in local:
                del sys.modules[name]


def _lies_in(folder: Path, name: str) -> bool:
    module = vars(sys.modules[name]) if isinstance(sys.modules[name], ModuleType) else {}
    return module.get("__file__") == str(folder / f"{name}.py") or str(folder / name) in list(
        module.get("__path__") or ()
    )


@contextlib.contextmanager
def _users_code(doing: str) -> Iterator[None]:
    try:
        yield
    except (Exception, SystemExit) as error:
        remedy = (
            "Install it, or put it beside the script." if isinstance(error, ModuleNotFoundError) else "Mend that line."
        )
        if isinstance(error, SystemExit):
            remedy = 'Put what runs the script under `if __name__ == "__main__":`.'
        where = f" at {line}" if (line := line_of(error)) else ""
        raise EdgepitchError(f"{doing} failed{where}: {type(error).__name__}: {error}. {remedy}") from error
