#!/bin/sh
# Makes an image's Python environment from a file of pins. nvcc must be on PATH, for pycuda.
set -eu

export DEBIAN_FRONTEND=noninteractive
apt-get update
apt-get install --yes --no-install-recommends ffmpeg g++ libportaudio2 python3-dev python3-venv
rm -rf /var/lib/apt/lists/*

# TensorRT's bindings are a system package. Ubuntu 20.04's pip is too old for today's wheels.
python3 -m venv --system-site-packages /opt/edgepitch
/opt/edgepitch/bin/pip install --no-cache-dir pip==25.0.1
/opt/edgepitch/bin/pip install --no-cache-dir --requirement "$1"

# A build has no GPU driver, so tensorrt and pycuda can be found but not imported.
/opt/edgepitch/bin/python - <<'CHECK'
from importlib.util import find_spec
import aiohttp, librosa, onnxruntime, pysptk, pyworld
assert find_spec("tensorrt") and find_spec("pycuda") and not find_spec("torch")
CHECK

# The container runs as the user who starts it.
mkdir --mode 1777 /cache
