"""Building the Dockerfiles with buildah, which needs no daemon, on x86-64 stand-ins for their base images."""

import json
import re
import ssl
import sys
from pathlib import Path

from tests.rehearsal.cuda_toolkit import BUILD_SETTINGS, toolkit
from tests.rehearsal.provisions import CACHE, PROJECT, attempt, cached, conda_environment, download, run, say

#: What is changed in a Dockerfile, besides the images that FROM finds: a pattern, its replacement and the reason.
REPLACEMENTS = (
    (
        r"--index-url https://download\.pytorch\.org/\S+",
        "--find-links /wheelhouse",
        "torch comes from pip's usual index, in place of PyTorch's",
    ),
    (
        r"ADD https://repo\.download\.nvidia\.com/(?s:.*?)rm -rf /var/lib/apt/lists/\*\n",
        "",
        "NVIDIA's apt repository is left out: the stand-in base holds CUDA's headers and a placeholder for TensorRT",
    ),
)
# As the real bindings fail in a container that was started without the NVIDIA runtime.
TENSORRT = 'raise ImportError("libnvdla_compiler.so: cannot open shared object file: No such file or directory")\n'
# Optimising C and compiling every module to bytecode would double the time of a build.
_SHORT_CUTS = ["--env=CFLAGS=-O0", "--env=CXXFLAGS=-O0", "--env=PIP_COMPILE=0"]


def buildah(*arguments):
    """The start of a command. The images stay in the rehearsal's cache, apart from the user's own."""
    driver = "overlay" if "overlay" in Path("/proc/filesystems").read_text().split() else "vfs"
    storage = ["--root", CACHE / "images", "--runroot", CACHE / "running", "--storage-driver", driver]
    return ["buildah", *storage, *arguments]


def build(jetpack, folder):
    """Build one JetPack's image, and return its name. Layers are kept, so only what has changed is built again."""
    text = (PROJECT / "docker" / f"Dockerfile.{jetpack.name}").read_text()
    release = "".join(re.findall(r"^ARG L4T=(\S+)", text, re.MULTILINE))
    exporter, board = re.findall(r"^FROM (\S+)", text.replace("${L4T}", release), re.MULTILINE)
    _stand_in(exporter, re.search(r"3\.\d+", exporter).group())
    _stand_in(board, jetpack.python, toolkit(jetpack))
    say(f"Replaced: {exporter} and {board}, by Debian 12 for x86-64 with the same Python")
    for pattern, replacement, reason in REPLACEMENTS:
        text, count = re.subn(pattern, replacement, text)
        if count:
            say(f"Replaced: {reason}")
    (folder / "Dockerfile").write_text(text)

    torch = re.search(r"torch==\S+", text).group()
    wheelhouse = cached("torch", lambda it: download(torch, it, "--python-version=3.11"), torch)
    image, log = f"edgepitch:{jetpack.name}", CACHE / f"{jetpack.name}.log"
    say(f"Building {image}, which takes minutes. Log: {log}")
    options = ["--isolation=chroot", "--layers", "--pull-never", "--format=docker", f"--logfile={log}"]
    options += [f"--volume={wheelhouse}:/wheelhouse:ro", f"--file={folder / 'Dockerfile'}", f"--tag={image}"]
    run(*buildah("bud", *options, PROJECT))
    return image


def _config(image):
    return json.loads(run(*buildah("inspect", "--type=image", image)))["Docker"]["config"]


def health_check(image):
    """Its command."""
    return _config(image)["Healthcheck"]["Test"][1:]


def start(image, work, *arguments, entry_point=None):
    """Run an image's entry point as ``docker run`` would, as an ordinary user, with ``work`` as its current folder."""
    config = _config(image)
    command = [*(entry_point or config["Entrypoint"]), *(arguments or config["Cmd"])]
    container = run(*buildah("from", "--pull-never", image)).strip()
    options = ["--isolation=chroot", "--user=1000:1000", f"--volume={work}:{config['WorkingDir']}"]
    try:
        return attempt(*buildah("run", *options, container, "--", *command))
    finally:
        run(*buildah("rm", container))


def _stand_in(name, python, cuda=None):
    """Make a base image: Debian with this Python, and for a board, a CUDA toolkit and a placeholder for TensorRT."""
    debian = cached("debian", lambda it: run("debootstrap", "--variant=minbase", "bookworm", it / "root"))

    def make(folder):
        files = folder / "files"
        conda_environment(files / "opt/python", "linux-64", "--relocate-prefix=/opt/python", f"python={python}", "pip")
        (files / "usr/local/bin").mkdir(parents=True)
        for program in ("python", "python3", "pip"):
            (files / "usr/local/bin" / program).symlink_to(f"/opt/python/bin/{program}")
        _share_pip_settings(files / "etc")
        if cuda:
            run("cp", "--recursive", cuda, files / "usr/local/cuda")
            (files / "etc/aksetup-defaults.py").write_text(BUILD_SETTINGS)
            (files / f"opt/python/lib/python{python}/site-packages/tensorrt.py").write_text(TENSORRT)
        container = run(*buildah("from", "scratch")).strip()
        for tree in (debian / "root", files):
            run(*buildah("copy", container, tree, "/"))
        run(*buildah("config", "--env=PATH=/usr/local/bin:/usr/sbin:/usr/bin", *_SHORT_CUTS, container))
        run(*buildah("commit", "--rm", container, name))

    cached(f"base-python{python}", make, name, debian, cuda, BUILD_SETTINGS, TENSORRT)


def _share_pip_settings(etc):
    """Where this machine reaches PyPI through a mirror, so must the build."""
    settings = dict(re.findall(r"\.(cert|index-url)='(.*)'", run(sys.executable, "-m", "pip", "config", "list")))
    etc.mkdir()
    (etc / "pip.pem").write_bytes(Path(settings.get("cert") or ssl.get_default_verify_paths().cafile).read_bytes())
    lines = [f"{key} = {value}" for key, value in {**settings, "cert": "/etc/pip.pem"}.items()]
    (etc / "pip.conf").write_text("\n".join(["[global]", *lines, ""]))
