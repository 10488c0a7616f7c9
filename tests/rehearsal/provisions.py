"""Fetching and building what the rehearsal runs on. All of it is kept between runs, outside the checkout."""

import fcntl
import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import pytest

PROJECT = Path(__file__).parents[2]
CACHE = Path(os.environ.get("EDGEPITCH_REHEARSAL_CACHE") or Path.home() / ".cache" / "edgepitch-rehearsal")


class JetPack(NamedTuple):
    name: str
    python: str
    glibc: str
    tensorrt: str
    #: The package on PyPI with the headers of this JetPack's CUDA, or of the nearest one.
    cuda_headers: str

    @property
    def pins(self):
        return PROJECT / "docker" / "pins" / f"{self.name}.txt"

    def pinned(self, package):
        return next(line for line in self.pins.read_text().split() if line.startswith(f"{package}=="))


JETPACK5 = JetPack("jetpack5", "3.8", "2_31", "8.5", "nvidia-cuda-runtime-cu11==11.7.99")
JETPACK6 = JetPack("jetpack6", "3.10", "2_35", "10.3", "nvidia-cuda-runtime-cu12==12.6.77")
JETPACK7 = JetPack("jetpack7", "3.12", "2_39", "10.3", "nvidia-cuda-runtime==13.2.86")


def say(message):
    print(f"\n    {message}", end=" ", flush=True)


def attempt(*command, **options):
    """Run a command, and return how it ended."""
    return subprocess.run(list(map(str, command)), capture_output=True, text=True, stdin=subprocess.DEVNULL, **options)


def run(*command, **options):
    """Run a command that must succeed, and return its standard output."""
    return output_of(attempt(*command, **options))


def output_of(done):
    if done.returncode:
        told = f"{done.stdout[-4000:]}\n{done.stderr[-4000:]}"
        pytest.fail(f"{shlex.join(done.args)} ended with status {done.returncode}:\n{told}", pytrace=False)
    return done.stdout


def cached(name, make, *inputs):
    """A folder that ``make(folder)`` has filled. It is filled again when ``inputs`` change, or if it was cut short."""
    folder = CACHE / f"{name}-{hashlib.sha256(repr(inputs).encode()).hexdigest()[:8]}"
    finished = folder / ".finished"
    CACHE.mkdir(parents=True, exist_ok=True)
    with (CACHE / f".{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not finished.exists():
            say(f"Preparing {name}")
            for outdated in CACHE.glob(f"{name}-{'[0-9a-f]' * 8}"):
                shutil.rmtree(outdated)
            folder.mkdir()
            make(folder)
            finished.touch()
    return folder


def conda_environment(prefix, platform, *arguments):
    options = ["--yes", "--override-channels", "--channel=conda-forge", f"--root-prefix={CACHE / 'conda'}"]
    run("micromamba", "create", *options, f"--platform={platform}", f"--prefix={prefix}", *arguments)


def native_python(version):
    """An x86-64 interpreter of this version, with pip and its own headers."""
    folder = cached(
        f"python{version}", lambda it: conda_environment(it / "env", "linux-64", f"python={version}", "pip")
    )
    return folder / "env" / "bin" / "python"


def download(requirement, folder, *options):
    """Fetch one wheel from PyPI."""
    command = [sys.executable, "-m", "pip", "download", "--no-deps", "--only-binary=:all:", "--dest", folder]
    run(*command, *options, requirement)
    return next(folder.glob("*.whl"))


def install(folder, jetpack, processor, *arguments):
    """Install wheels into a folder, as they resolve for a JetPack's Python on this processor."""
    command = [sys.executable, "-m", "uv", "pip", "install", "--system-certs", "--only-binary=:all:"]
    target = [f"--python-version={jetpack.python}", f"--python-platform={processor}-manylinux_{jetpack.glibc}"]
    run(*command, "--target", folder, f"--python={sys.executable}", *target, *arguments)


def board_packages(jetpack, processor, *others):
    """A folder with edgepitch's dependencies at a JetPack's pins."""
    project = PROJECT / "pyproject.toml"
    dependencies = re.search(r"(?ms)^dependencies = .*?^]", project.read_text()).group()
    return cached(
        f"{processor}-{jetpack.name}",
        lambda it: install(it, jetpack, processor, "--constraint", jetpack.pins, "--requirement", project, *others),
        *(dependencies, jetpack.pins.read_text(), others),
    )
