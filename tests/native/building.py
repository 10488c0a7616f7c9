"""What the kernel's tests need, and compiling the C library in other ways than an install does."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

from edgepitch.backends.native.library import is_built
from edgepitch.model_files.names import bundled_model

NATIVE = Path(__file__).parents[2] / "native"
WEIGHTS = bundled_model().with_name("combnet.weights")

needs_kernel = pytest.mark.skipif(not is_built(), reason="the native kernel was not built")


def need(*tools):
    """Skip without these programs. With REQUIRE_NATIVE set, as in CI, fail."""
    if missing := [tool for tool in tools if not shutil.which(tool)]:
        (pytest.fail if os.environ.get("REQUIRE_NATIVE") else pytest.skip)(f"{', '.join(missing)} is not installed")


def compiled(program, source, *options, compiler="cc"):
    """One C file with the whole library, and no warning."""
    need(compiler)
    flags = [line for line in (NATIVE / "flags.txt").read_text().splitlines() if line.startswith("-")]
    sources = [source, *sorted((NATIVE / "src").rglob("*.c"))]
    include = f"-I{NATIVE / 'include'}"
    subprocess.run([compiler, *flags, "-Werror", *options, include, *sources, "-lm", "-o", program], check=True)
    return program
