#!/usr/bin/env python3
"""Run edgepitch in the image for this Jetson, with the clocks locked and restored on the host.

    docker/launch.py --build
    sudo docker/launch.py bench

The container sees the current folder and nothing above it. The host needs only JetPack's Python and Docker.
"""

from __future__ import annotations

import argparse
import contextlib
import grp
import os
import pwd
import re
import shlex
import socket
import stat
import subprocess
import sys
import warnings
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(PROJECT))
sys.dont_write_bytecode = True  # Under sudo, it would leave root's files in the checkout.

from edgepitch import EdgepitchError, jetson  # noqa: E402
from edgepitch.files import cache_folder  # noqa: E402
from edgepitch.jetson.clocks import HOST_CLOCKS_VARIABLE  # noqa: E402
from edgepitch.jetson.locking import observe_clocks  # noqa: E402
from edgepitch.jetson.sensors import JTOP_SOCKET  # noqa: E402
from edgepitch.jetson.signals import exiting_on_signals, postponing_signals  # noqa: E402
from edgepitch.jetson.system import find_tool, run_tool, system_path  # noqa: E402
from edgepitch.serving.access import (  # noqa: E402
    DEFAULT_HOST,
    DEFAULT_PORT,
    PORT_VARIABLE,
    TOKEN_VARIABLE,
    check_exposure,
)

# Who may open the GPU, the microphone and jetson-stats' socket.
DEVICE_GROUPS = ("video", "render", "audio", "jtop")
# Ctrl-C reaches the container too, which gets this long to finish its output.
GRACE_SECONDS = 1.0


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--build", action="store_true", help="build the image first")
    parser.add_argument("--image", help="its name, if not edgepitch:jetpack5, jetpack6.0, jetpack6 or jetpack7")
    parser.add_argument("--host-network", action="store_true", help="for serve, where Docker cannot publish a port")
    parser.add_argument("--dry-run", action="store_true", help="print the docker commands, and change nothing")
    parser.add_argument("command", nargs=argparse.REMAINDER, help="an edgepitch command with its arguments")
    options = parser.parse_args()
    if not (options.build or options.command):
        parser.error("give a command, such as doctor or bench, or --build")
    return options


def image_tag(board: jetson.Board) -> str:
    if not (board.release and board.release.image):
        raise EdgepitchError(
            f"There are images for JetPack 5, 6 and 7.2, but none for this {board}. "
            "If the release was misread, set EDGEPITCH_L4T; otherwise run: pip install ."
        )
    return board.release.image


def host_tensorrt() -> str | None:
    """The version of the host's package. Of two that are installed side by side, its Python bindings tell which."""
    for package in ("python3-libnvinfer", "libnvinfer[0-9]*"):
        listed = run_tool("dpkg-query", "--show", "--showformat=${db:Status-Status} ${Version}\n", package).output
        if versions := re.findall(r"^installed (\d[\w.+~-]*)$", listed, re.MULTILINE):
            return versions[0]
    return None


def build_arguments(tag: str, image: str) -> list[str]:
    dockerfile = PROJECT / "docker" / f"Dockerfile.{tag.partition('.')[0]}"
    release = ["--build-arg", "L4T=36.3.0"] if tag == "jetpack6.0" else []
    if tag == "jetpack7" and (version := host_tensorrt()):
        release = ["--build-arg", f"TENSORRT={version}"]
    return ["build", "--network", "host", "--file", str(dockerfile), *release, "--tag", image, str(PROJECT)]


def invoking_user() -> tuple[int, int]:
    return int(os.environ.get("SUDO_UID", os.getuid())), int(os.environ.get("SUDO_GID", os.getgid()))


def host_cache() -> Path:
    """The folder that edgepitch would use outside a container, for the user behind sudo."""
    if "SUDO_UID" in os.environ and not {"EDGEPITCH_CACHE", "XDG_CACHE_HOME"} & set(os.environ):
        return Path(pwd.getpwuid(invoking_user()[0]).pw_dir, ".cache", "edgepitch")
    return cache_folder("engines").parent.absolute()


def make_users_folder(folder: Path) -> None:
    if not folder.is_dir():
        make_users_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        if os.geteuid() == 0:
            os.chown(folder, *invoking_user())


def mount(source: Path, target: str) -> list[str]:
    # Unlike --volume, this never makes a folder where the source is missing. The value is a line of CSV.
    quoted = str(source).replace('"', '""')
    return ["--mount", f'type=bind,"source={quoted}",target={target}']


def input_arguments() -> list[str]:
    if os.isatty(0) and os.isatty(1):
        return ["--interactive", "--tty"]
    # --interactive alone makes a pipe, which live would read in place of the microphone.
    return [] if stat.S_ISCHR(os.fstat(0).st_mode) else ["--interactive"]


def server_arguments(command: list[str], host_network: bool) -> tuple[list[str], list[str]]:
    """Docker's arguments that publish the port of ``serve``, and the command as the container is to run it."""
    parser = argparse.ArgumentParser(prog="serve", add_help=False, allow_abbrev=False)
    parser.add_argument("--host", default=DEFAULT_HOST)
    parser.add_argument("--port", type=int, default=os.environ.get(PORT_VARIABLE) or DEFAULT_PORT)
    parser.add_argument("--no-token", action="store_true")
    wanted, others = parser.parse_known_args(command)
    check_exposure(wanted.host, os.environ.get(TOKEN_VARIABLE, "").strip(), wanted.no_token)
    # Given by its name alone, the token stays out of the list of processes.
    arguments = ["--env", TOKEN_VARIABLE, "--env", f"{PORT_VARIABLE}={wanted.port}"]
    if host_network:
        return ["--network", "host", *arguments], command
    if not 0 < wanted.port < 2**16:
        raise EdgepitchError(f"Docker cannot publish port {wanted.port}. Give --port 1 to 65535.")
    address = f"[{wanted.host}]" if ":" in wanted.host else socket.gethostbyname(wanted.host)
    arguments += ["--publish", f"{address}:{wanted.port}:{wanted.port}", "--hostname", socket.gethostname()]
    # Inside, it listens everywhere. The published address decides who can reach it.
    return arguments, [*others, "--host", "0.0.0.0", "--no-token"]


def run_arguments(
    board: jetson.Board, clocks: jetson.ClockState, container: str, image: str, options: argparse.Namespace
) -> list[str]:
    network, command = ["--network", "none", "--no-healthcheck"], options.command
    if command[0] == "serve" and "--help" not in command:
        network, command = server_arguments(command, options.host_network)
    arguments = ["run", "--rm", "--init", *input_arguments(), "--name", container]
    arguments += ["--runtime", "nvidia", *network, "--user", "{}:{}".format(*invoking_user())]
    for group in DEVICE_GROUPS:
        with contextlib.suppress(KeyError):
            arguments += ["--group-add", str(grp.getgrnam(group).gr_gid)]
    arguments += mount(Path.cwd(), "/work") + mount(host_cache(), "/cache")
    if system_path(JTOP_SOCKET).is_socket():
        arguments += mount(system_path(JTOP_SOCKET), JTOP_SOCKET)
    if system_path("/dev/snd").is_dir():
        # --device gives only what is there now, and not a microphone that is plugged in again. 116 is ALSA's number.
        arguments += ["--device", "/dev/snd", *mount(Path("/dev/snd"), "/dev/snd"), "--device-cgroup-rule=c 116:* rw"]
    variables = {
        "HOME": "/tmp",
        "EDGEPITCH_BOARD": board.device and (board.number or board.device),
        "EDGEPITCH_L4T": board.release,
        HOST_CLOCKS_VARIABLE: clocks.to_json(),
    }
    arguments += [word for name, value in variables.items() if value for word in ("--env", f"{name}={value}")]
    return [*arguments, image, *command]


def wants_locked_clocks(command: list[str]) -> bool:
    if "--help" in command or "--no-lock-clocks" in command:
        return False
    return command[0] == "bench" or "--lock-clocks" in command


def working_docker() -> str:
    program = find_tool("docker")
    if program is None:
        raise EdgepitchError("Docker is missing. Run: sudo apt install docker.io nvidia-container-toolkit")
    runtimes = run_tool("docker", "info", "--format", "{{range $name, $_ := .Runtimes}}{{$name}} {{end}}")
    if not runtimes.ok:
        raise EdgepitchError(
            f"Docker does not answer ({runtimes.complaint}). Use sudo, or: sudo systemctl start docker"
        )
    if "nvidia" not in runtimes.output.split():
        raise EdgepitchError(
            "Docker has no nvidia runtime. Run: sudo apt install nvidia-container-toolkit && "
            "sudo nvidia-ctk runtime configure --runtime=docker && sudo systemctl restart docker"
        )
    return program


def run_container(command: list[str], container: str) -> int:
    """Return only once the container has gone, so that the clocks are never restored under it."""
    with exiting_on_signals():
        client = subprocess.Popen(command)
        try:
            return client.wait()
        finally:
            with postponing_signals():
                try:
                    client.wait(GRACE_SECONDS)
                except subprocess.TimeoutExpired:
                    if not run_tool("docker", "stop", container).ok:  # It may not have been created yet.
                        client.terminate()
                    client.wait()


def launch(options: argparse.Namespace, said_inside: list[str]) -> int:
    board = jetson.identify()
    if board is None:
        raise EdgepitchError("This machine is not a Jetson, and needs no image. Run: pip install .")
    tag = image_tag(board)
    image, container = options.image or f"edgepitch:{tag}", f"edgepitch-{os.getpid()}"
    if options.dry_run:
        if options.build:
            print(shlex.join(["docker", *build_arguments(tag, image)]))
        if options.command:
            print(shlex.join(["docker", *run_arguments(board, observe_clocks(), container, image, options)]))
        return 0
    docker = working_docker()
    status = subprocess.call([docker, *build_arguments(tag, image)]) if options.build else 0
    if status or not options.command:
        return status
    # Otherwise Docker would look for a stranger's image of that name.
    if not run_tool("docker", "image", "inspect", image).ok:
        raise EdgepitchError(f"There is no image {image}. Run {sys.argv[0]} --build, or docker load a saved one.")
    make_users_folder(host_cache())
    locking = wants_locked_clocks(options.command)
    with jetson.locked_clocks() if locking else contextlib.nullcontext(jetson.current_clocks()) as clocks:
        said_inside += clocks.notes
        return run_container([docker, *run_arguments(board, clocks, container, image, options)], container)


def main() -> int:
    said_inside: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        try:
            return launch(parse_options(), said_inside)
        except (EdgepitchError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
        except KeyboardInterrupt:
            return 130
        finally:
            for message in (str(warning.message) for warning in caught):
                if message not in said_inside:
                    print(f"warning: {message}", file=sys.stderr)


if __name__ == "__main__":
    sys.exit(main())
