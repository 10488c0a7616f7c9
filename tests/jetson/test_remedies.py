import sys

import pytest

from edgepitch.jetson import explain_import_failure, identify, onnxruntime_gpu_command

ABSENT = ModuleNotFoundError("No module named 'tensorrt'")
NO_DLA = ImportError("libnvdla_compiler.so: cannot open shared object file: No such file or directory")
THIS_PYTHON = "python{}.{}".format(*sys.version_info)


@pytest.mark.parametrize(
    ("bindings_for", "words"),
    [
        (None, ["sudo apt install python3-libnvinfer"]),
        (THIS_PYTHON, ["hides the system's packages", f"/usr/bin/{THIS_PYTHON} -m venv --system-site-packages"]),
        ("python3.6", [f"this is {THIS_PYTHON}", "/usr/bin/python3.6 -m venv --system-site-packages"]),
    ],
)
def test_tensorrt_comes_from_jetpack(simulate_board, bindings_for, words):
    board = simulate_board("agx-orin")
    if bindings_for:
        board.put(f"/usr/lib/{bindings_for}/dist-packages/tensorrt/__init__.py", "")
    message = explain_import_failure("tensorrt", ABSENT)
    assert all(word in message for word in words) and "pip install tensorrt" not in message


@pytest.mark.parametrize(
    ("name", "runtime", "image", "remedy"),
    [
        ("orin-nx", False, "36.4.0", "--runtime nvidia"),
        ("orin-nx", True, "36.4.0", "On the host, run: sudo apt install nvidia-l4t-dla-compiler"),
        ("orin-nx", True, "36.3.0", "This image is for JetPack 6.0, and the host has JetPack 6.2"),
        ("orin-nano", True, "36.4.0", "This image is for JetPack 6.1, and the host has JetPack 7.2.1"),
        ("orin-nano", True, "", "made for another JetPack"),
    ],
)
def test_the_causes_of_a_missing_driver_library_are_told_apart(
    simulate_board, monkeypatch, name, runtime, image, remedy
):
    root = simulate_board(name).container()
    if runtime:
        (root / "dev/nvmap").mkdir(parents=True)
    monkeypatch.setenv("EDGEPITCH_SYSROOT", str(root))
    monkeypatch.setenv("EDGEPITCH_IMAGE_L4T", image)
    message = explain_import_failure("tensorrt", NO_DLA)
    assert str(NO_DLA) in message and remedy in message


@pytest.mark.parametrize("error", [ABSENT, NO_DLA])
def test_away_from_a_board_the_way_to_the_cpu_is_given_for_tracking_and_for_bench(error, monkeypatch, tmp_path):
    monkeypatch.setenv("EDGEPITCH_SYSROOT", str(tmp_path))
    assert "--backend cpu, or --device cpu for bench" in explain_import_failure("tensorrt", error)


@pytest.mark.parametrize("message", ["", "numpy.core.multiarray failed to import"])
def test_a_wheel_built_for_numpy_1(simulate_board, message):
    simulate_board("orin-nx")
    assert 'pip install "numpy<2"' in explain_import_failure("onnxruntime", ImportError(message))


@pytest.mark.parametrize(
    ("name", "requirement"),
    [("agx-orin", "pycuda==2024.1"), ("orin-nx", "pycuda"), ("orin-nano", '"pycuda>=2025.1.2"')],
)
def test_pycuda_is_compiled_with_nvcc_on_the_path(simulate_board, name, requirement):
    simulate_board(name)
    message = explain_import_failure("pycuda.driver", ModuleNotFoundError("No module named 'pycuda'"))
    assert "PATH=/usr/local/cuda/bin:$PATH" in message
    assert message.endswith(f"pip install {requirement}")


@pytest.mark.parametrize(
    ("name", "source"), [("agx-orin", "Jetson_Zoo"), ("orin-nx", "jp6/cu126"), (None, "&& pip install onnxruntime-gpu")]
)
def test_the_onnxruntime_swap_removes_both_first(simulate_board, name, source):
    simulate_board(name)
    command = onnxruntime_gpu_command(identify())
    assert command.startswith("pip uninstall -y onnxruntime onnxruntime-gpu && ") and source in command
