"""Check every TensorRT name and signature that edgepitch uses against the real ones. Too large a download for CI.

With TensorRT's bindings installed (no GPU is needed), or with the ``tensorrt.pyi`` of the package tensorrt-stubs::

    python -m tests.backends.tensorrt.check_bindings
    python -m tests.backends.tensorrt.check_bindings path/to/tensorrt_bindings/tensorrt.pyi

It builds and runs engines on the simulated device of that version, and notes each use that the product makes of it.
"""

import contextlib
import enum
import functools
import importlib
import re
import sys
import tempfile
from pathlib import Path

from edgepitch.backends.tensorrt.compiler import Compiler
from edgepitch.backends.tensorrt.library import load_tensorrt
from edgepitch.backends.tensorrt.runner import TensorRTRunner
from edgepitch.errors import EdgepitchError
from edgepitch.inference.profiles import Profile
from tests.backends.graphs import random_features, write_graph
from tests.simulated_gpu import simulated_gpu

PROFILE = Profile((1,), (8,))
#: Declared types that take a Python value of another name.
CONVERTS = {"Dims": "tuple", "buffer": "bytes", "Buffer": "bytes", "ILogger": "Logger"}


class Watched:
    """Notes ``(class, member, argument types)`` for each use of an object; the types are None for a plain attribute."""

    def __init__(self, target, uses):
        vars(self).update(target=target, uses=uses)

    def __getattr__(self, name):
        owner = getattr(self.target, "__name__", type(self.target).__name__)
        value = getattr(self.target, name)
        self.uses.add((owner, name, None))
        if name == "ILogger":  # to be subclassed; its severities are checked apart
            return value
        if isinstance(value, enum.EnumMeta):
            return Watched(value, self.uses)
        if not callable(value):
            return value

        def call(*arguments):
            arguments = [getattr(argument, "target", argument) for argument in arguments]
            member = (name, "__init__") if isinstance(value, type) else (owner, name)
            self.uses.add((*member, tuple(type(argument).__name__ for argument in arguments)))
            result = value(*arguments)
            simulated = type(result).__module__.startswith("tests.") and not isinstance(result, enum.Enum)
            return Watched(result, self.uses) if simulated else result

        return call

    def __setattr__(self, name, value):
        self.uses.add((type(self.target).__name__, name, None))
        setattr(self.target, name, getattr(value, "target", value))


def uses_of(version, folder):
    uses = {("Severity", name, None) for name in ("VERBOSE", "INFO", "WARNING")}
    uses.add(("ILogger", "log", ("Severity", "str")))
    for fault in ("", "weak-typing-only", "cannot-obey"):
        with simulated_gpu(version, fault=fault):
            sys.modules["tensorrt"] = Watched(importlib.import_module("tensorrt"), uses)
            compiler = Compiler(load_tensorrt())
            with contextlib.suppress(EdgepitchError):
                compiler.compile(write_graph(folder, int32_bias=True), PROFILE, workspace_mib=64)
            for precision in ("fp32", "fp16", "int8"):
                model = write_graph(folder, precision=precision)
                engine = compiler.compile(model, PROFILE, workspace_mib=64, timing_file=folder / "timings")
                with contextlib.closing(TensorRTRunner(model)) as runner:
                    runner.add_engine(PROFILE, engine)
                    runner.resources.layer_report()
                    runner.session([PROFILE]).run(random_features(8))
    return {use for use in uses if not use[1].startswith("__") or use[2]}


def installed_text(trt, owner, member):
    """Text that holds a member's signatures, or None if there is no such member."""
    scope = {"tensorrt": trt, "Severity": trt.ILogger.Severity}.get(owner) or getattr(trt, owner, None)
    return getattr(scope, member).__doc__ or "" if hasattr(scope, member) else None


def stub_text(stub, owner, member):
    """The stubs are not all valid Python, so they are read by their indentation."""
    scope, indent = stub, ""
    if owner != "tensorrt":
        found = re.search(rf"^( *)class {owner}\b.*\n(?:\1 .*\n| *\n)*", stub, re.MULTILINE)
        scope, indent = (found[0], found[1] + "    ") if found else ("", "")
    return scope if re.search(rf"^{indent}(def |class )?{member}[(:]", scope, re.MULTILINE) else None


def accepts(parameters, given):
    declared = re.findall(r", \w+: (?:[\w.:]+[.:])?(\w+)( =)?", parameters)
    fits = all(actual in (kind, CONVERTS.get(kind)) for (kind, _), actual in zip(declared, given))
    return fits and len(given) <= len(declared) and all(default for _, default in declared[len(given) :])


def mismatches(uses, text_of):
    for owner, member, given in sorted(uses, key=str):
        text = text_of(owner, member)
        if text is None:
            yield f"{owner}.{member} does not exist"
        elif given is not None:
            overloads = re.findall(rf"\b{member}\(self(.*)\) ->", text)
            if not any(accepts(parameters, given) for parameters in overloads):
                yield f"{owner}.{member} is called with {given}, and takes {overloads}"


def main(stub_file=None):
    if stub_file:
        stub, version, checked = Path(stub_file).read_text(), "10.3", stub_file
        text_of = functools.partial(stub_text, stub)
    else:
        library = load_tensorrt()
        version, checked = "8.5" if library.version.startswith("8.") else "10.3", library
        text_of = functools.partial(installed_text, library.trt)
        try:
            Compiler(library)
        except EdgepitchError as error:
            print(f"Without a GPU, a user reads: {error}")
    with tempfile.TemporaryDirectory() as folder:
        uses = uses_of(version, Path(folder))
    faults = list(mismatches(uses, text_of))
    names, calls = {use[:2] for use in uses}, [use for use in uses if use[2] is not None]
    print(*faults, f"{len(names)} names and {len(calls)} signatures against {checked}: {len(faults)} wrong", sep="\n")
    return bool(faults)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
