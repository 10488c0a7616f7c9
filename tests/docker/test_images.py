"""What can be checked of the images without building them. docker/resolve_pins.py checks the pins."""

import re
import shutil
import subprocess
import sysconfig
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from edgepitch.jetson.releases import parse_release

PROJECT = Path(__file__).parents[2]
IMAGES = ("jetpack5", "jetpack6", "jetpack7")


def dockerfile(image):
    return PROJECT / "docker" / f"Dockerfile.{image}"


def stages(image):
    return re.split(r"^(?=FROM )", re.sub(r"(?m)^#.*\n", "", dockerfile(image).read_text()), flags=re.MULTILINE)[1:]


def pins(name):
    return dict(line.split("==") for line in (PROJECT / "docker" / "pins" / f"{name}.txt").read_text().split())


def test_hadolint_finds_nothing():
    hadolint = shutil.which("hadolint", path=sysconfig.get_path("scripts")) or shutil.which("hadolint")
    if not hadolint:
        pytest.skip("hadolint comes with the dev extra")
    done = subprocess.run([hadolint, *map(dockerfile, IMAGES)], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "")


def test_all_images_export_alike():
    assert len({stages(image)[0] for image in IMAGES}) == 1


@pytest.mark.parametrize("image", IMAGES)
def test_the_final_stage_has_the_baselines_and_no_torch(image):
    final = stages(image)[-1]
    assert {"librosa", "pyworld", "pysptk", "pycuda"} <= set(pins(image))
    assert not {"torch", "onnx", "tensorrt", "jetson-stats"} & set(pins(image)) and "torch" not in final
    assert final.index("/usr/local/cuda/bin") < final.index(f"install.sh /tmp/{image}.txt")
    assert "EDGEPITCH_MODELS=/models" in final and "COPY --from=export /models /models" in final


@pytest.mark.parametrize("image", IMAGES)
def test_an_image_knows_its_release(image):
    release = re.search(r"L4T=([\d.]+) *\\?$", dockerfile(image).read_text(), re.MULTILINE).group(1)
    assert parse_release(release).image == image


def test_jetpack_6_keeps_numpy_1():
    assert pins("jetpack6")["numpy"].startswith("1.")


@pytest.mark.parametrize(("image", "python"), [("jetpack5", "3.8"), ("jetpack6", "3.10")])
def test_the_pins_and_a_plain_install_get_an_onnxruntime_that_bears_offline_cores(image, python):
    board = {"sys_platform": "linux", "platform_machine": "aarch64", "python_version": python}
    lines = re.findall(r'^ +"(onnxruntime\W.*)",$', (PROJECT / "pyproject.toml").read_text(), re.MULTILINE)
    limits = [each.specifier for each in map(Requirement, lines) if not each.marker or each.marker.evaluate(board)]
    offered = ["1.18.1", "1.19.0", "1.19.2", "1.20.1", "1.22.0", "1.23.2", "1.24.4"]
    allowed = [version for version in offered if all(version in limit for limit in limits)]
    assert allowed == [pins(image)["onnxruntime"]] == ["1.18.1"]


@pytest.mark.parametrize("image", IMAGES)
def test_what_is_copied_is_in_the_build_context(image):
    context = [line[1:] for line in (PROJECT / ".dockerignore").read_text().split() if line.startswith("!")]
    copies = re.findall(r"^COPY (docker/.*) \S+$", dockerfile(image).read_text(), re.MULTILINE)
    sources = " ".join(copies).split()
    assert sources and all((PROJECT / path).is_file() and path.startswith(tuple(context)) for path in sources)
