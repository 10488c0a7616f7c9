"""The C library by itself, as its users build it: with CMake, for other processors, and under the sanitizers."""

import io
import os
import platform
import subprocess
from pathlib import Path

import numpy as np
import pytest

import edgepitch
from edgepitch.synthesis import varied_audio
from edgepitch.units import cents_between
from tests.native.building import NATIVE, WEIGHTS, compiled, need

HERE = Path(__file__).parent
SAMPLES = varied_audio(1.5, 16000, seed=3).samples[:-77] + np.float32(0.3)
on_a_pc = pytest.mark.skipif(platform.machine() != "x86_64", reason="it emulates other processors from x86-64")


def run(*command, **options):
    return subprocess.run([*map(str, command)], capture_output=True, **options)


def assert_prints_pythons_csv(tmp_path, *program, isa=""):
    edgepitch.track(SAMPLES, 16000, backend="cpu").save(tmp_path / "python.csv")
    done = run(*program, WEIGHTS, input=SAMPLES.tobytes(), env={**os.environ, "EDGEPITCH_ISA": isa})
    assert (done.returncode, done.stderr) == (0, b"")  # where it would say that it passed an instruction set over
    texts = done.stdout.decode(), (tmp_path / "python.csv").read_text()
    assert [line.split(",")[::3] for line in texts[0].splitlines()] == [
        it.split(",")[::3] for it in texts[1].splitlines()
    ]
    found, expected = (np.loadtxt(io.StringIO(text), delimiter=",", skiprows=1) for text in texts)
    assert np.abs(cents_between(found[:, 1], expected[:, 1]))[expected[:, 3] == 1].max() < 0.1
    np.testing.assert_allclose(found[:, 2], expected[:, 2], atol=2e-3)


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    need("cmake", "cc")
    folder = tmp_path_factory.mktemp("build")
    run("cmake", "-S", NATIVE, "-B", folder, "-DCMAKE_C_FLAGS=-Werror", check=True)
    run("cmake", "--build", folder, check=True)
    return folder


@pytest.mark.parametrize("isa", ["", "portable"])
def test_the_example_prints_what_python_does(build, tmp_path, isa):
    assert_prints_pythons_csv(tmp_path, build / "edgepitch-pcm", isa=isa)


@on_a_pc
@pytest.mark.parametrize("processor", ["Nehalem", "Haswell,-pcid,-x2apic,-tsc-deadline,-hle,-invpcid,-rtm"])
def test_an_older_processor_gets_an_instruction_set_that_it_has(build, tmp_path, processor):
    need("qemu-x86_64")
    assert_prints_pythons_csv(tmp_path, "qemu-x86_64", "-cpu", processor, build / "edgepitch-pcm")


@on_a_pc
def test_neon_prints_the_same_under_emulation(tmp_path):
    need("qemu-aarch64")
    program = compiled(tmp_path / "pcm", NATIVE / "example/pcm.c", "-static", compiler="aarch64-linux-gnu-gcc")
    assert_prints_pythons_csv(tmp_path, "qemu-aarch64", "-cpu", "cortex-a76", program)


def test_the_example_names_what_is_wrong(build, tmp_path):
    (tmp_path / "cut.weights").write_bytes(WEIGHTS.read_bytes()[:-4])
    for weights, samples, said in [
        (tmp_path / "absent", b"", b"read"),
        (bundled := WEIGHTS.with_suffix(".fp32.onnx"), b"", bundled.name.encode()),
        (tmp_path / "cut.weights", b"", b"damaged"),
        (WEIGHTS, np.float32([0, np.nan]).tobytes(), b"standard input"),
    ]:
        done = run(build / "edgepitch-pcm", weights, input=samples)
        assert done.returncode == 1 and said in done.stderr and done.stderr.count(b"\n") == 1


def test_a_cpp_project_finds_the_installed_package(build, tmp_path):
    need("c++")
    run("cmake", "--install", build, "--prefix", tmp_path / "prefix", check=True)
    (tmp_path / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.16)\nproject(user CXX)\nfind_package(edgepitch 1 REQUIRED)\n"
        "add_executable(user user.cpp)\ntarget_link_libraries(user edgepitch::edgepitch)\n"
    )
    (tmp_path / "user.cpp").write_text(
        "#include <edgepitch.h>\nint main(int, char **words) { edgepitch_model *model;\n"
        "return edgepitch_model_load(words[1], &model) ? 1 : edgepitch_model_info(model)->hop; }\n"
    )
    run("cmake", "-S", tmp_path, "-B", tmp_path / "build", f"-DCMAKE_PREFIX_PATH={tmp_path / 'prefix'}", check=True)
    run("cmake", "--build", tmp_path / "build", check=True)
    assert run(tmp_path / "build" / "user", WEIGHTS).returncode == 160
    assert [path.name for path in (tmp_path / "prefix" / "include").iterdir()] == ["edgepitch.h"]


@pytest.mark.skipif(platform.system() != "Linux", reason="it needs the GNU linker")
def test_a_stream_keeps_the_headers_promises(build, tmp_path):
    wrapped = "-Wl,--wrap=malloc,--wrap=calloc"
    library = (HERE / "promises.c", f"-I{NATIVE / 'include'}", build / "libedgepitch.a", "-lm")
    run("cc", *library, wrapped, "-o", tmp_path / "promises", check=True)
    done = run(tmp_path / "promises", WEIGHTS)
    assert (done.returncode, done.stdout) == (0, b"")


def test_damaged_weights_give_an_error_under_the_sanitizers(tmp_path):
    """In the layout of AVX-512, which the portable code takes on any processor, and in that of this one."""
    options = ("-O1", "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all")
    program = compiled(
        tmp_path / "fuzz", HERE / "fuzz.c", *options, "-DPORTABLE_LANES=16", "-Wno-psabi", compiler="clang"
    )
    for seed, isa in enumerate(("", "portable")):
        environment = {**os.environ, "EDGEPITCH_ISA": isa, "ASAN_OPTIONS": "max_allocation_size_mb=128"}
        done = run(program, WEIGHTS, os.environ.get("FUZZ_ROUNDS", 40), seed, env=environment)
        assert (done.returncode, done.stderr) == (0, b"")
        opened, *_, damaged, wrong = map(int, done.stdout.split()[:8])
        assert min(opened, damaged, wrong) > 0
