#!/usr/bin/env python3
"""Check that docker/pins/*.txt are complete, satisfy pyproject.toml and exist for aarch64. Needs uv and a network."""

from __future__ import annotations

import argparse
import difflib
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

DOCKER = Path(__file__).resolve().parent
BOARD_EXTRAS = ("baselines", "cuda", "eval", "live", "midi", "serve")
# These have no aarch64 wheels, and are compiled in the image.
COMPILED = ("pycuda", "pysptk", "pyworld")


class Stage(NamedTuple):
    python: str
    glibc: str
    extras: tuple[str, ...]
    also: tuple[str, ...]


STAGES = {
    # torch is pinned in the Dockerfiles: it comes from PyTorch's index, since PyPI's build brings CUDA along.
    "export": Stage("3.11", "2_36", (), ("onnx",)),
    # Later pycuda releases hold annotations that Python 3.8 cannot evaluate.
    "jetpack5": Stage("3.8", "2_31", BOARD_EXTRAS, ("pycuda==2024.1",)),
    # JetPack 6's onnxruntime-gpu is built against numpy 1.
    "jetpack6": Stage("3.10", "2_35", BOARD_EXTRAS, ("numpy<2",)),
    # CUDA 13 needs this pycuda.
    "jetpack7": Stage("3.12", "2_39", BOARD_EXTRAS, ("pycuda>=2025.1.2",)),
}


def resolve(stage: Stage, pins: Path | None) -> str:
    with tempfile.TemporaryDirectory() as folder:
        also = Path(folder, "also.txt")
        also.write_text("\n".join(stage.also))
        command = ["uv", "pip", "compile", "--quiet", "--no-header", "--no-annotate"]
        command += [str(DOCKER.parent / "pyproject.toml"), str(also), *(f"--extra={extra}" for extra in stage.extras)]
        command += [f"--python-version={stage.python}", f"--python-platform=aarch64-manylinux_{stage.glibc}"]
        command += ["--only-binary=:all:", *(f"--no-binary={package}" for package in COMPILED)]
        command += [f"--constraint={pins}"] if pins else []
        return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--update", action="store_true", help="rewrite the pins with the newest versions that fit")
    update = parser.parse_args().update
    failed = False
    for name, stage in STAGES.items():
        pins = DOCKER / "pins" / f"{name}.txt"
        try:
            if update:
                pins.write_text(resolve(stage, None))
            pinned, needed = pins.read_text().split(), resolve(stage, pins).split()
        except (OSError, subprocess.CalledProcessError) as error:
            sys.exit(f"{name}: {error}")
        differences = [line for line in difflib.ndiff(pinned, needed) if line[0] in "+-"]
        print(f"{name}: {', '.join(differences) or f'{len(pinned)} pins resolve for aarch64, Python {stage.python}'}")
        failed |= bool(differences)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
