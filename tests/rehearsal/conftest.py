"""The rehearsal runs the product on real parts that CI's usual tests lack. Start it with ``scripts/rehearse``.

Its files are not named ``test_*``, so pytest runs them only when it is given their paths.
"""

import hashlib
import sys
import tempfile
import zipfile
from pathlib import Path

import pytest

from tests.rehearsal.provisions import PROJECT, cached, download, run

UPSTREAM = "torchcrepe==0.0.24"


def pytest_addoption(parser):
    parser.addoption("--checkpoint", type=Path, help="rehearse with this in place of torchcrepe's tiny.pth")


@pytest.fixture(scope="session")
def exported(request):
    """``exported(name)`` gives a model's files by precision: ``bundled``, ``upstream``, or a checkpoint in export/."""

    def files(name):
        if name == "bundled":
            folder = PROJECT / "edgepitch" / "bundled"
        elif name == "upstream":
            folder = _export(name, request.config.getoption("checkpoint") or _torchcrepe_tiny())
        else:
            folder = _export(name, PROJECT / "export" / f"{name}.pt")
        return {
            kind: min(folder.glob(f"*.{kind}.onnx"), key=lambda it: len(it.name)) for kind in ("fp32", "fp16", "int8")
        }

    return files


def _torchcrepe_tiny():
    def unpack(folder):
        with tempfile.TemporaryDirectory() as scratch, zipfile.ZipFile(download(UPSTREAM, Path(scratch))) as wheel:
            (folder / "crepe-tiny.pth").write_bytes(wheel.read("torchcrepe/assets/tiny.pth"))

    return cached("torchcrepe", unpack, UPSTREAM) / "crepe-tiny.pth"


def _export(name, checkpoint):
    sources = sorted(
        path for stage in ("exporting", "networks") for path in (PROJECT / "edgepitch" / stage).rglob("*.py")
    )
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, [checkpoint, *sources]))).hexdigest()
    return cached(
        f"exported-{name}", lambda it: run(sys.executable, "-m", "edgepitch", "export", checkpoint, "-o", it), digest
    )
