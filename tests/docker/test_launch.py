import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

PROJECT = Path(__file__).parents[2]
# -S leaves only the standard library, as on a stock JetPack.
LAUNCH = [sys.executable, "-IS", str(PROJECT / "docker" / "launch.py")]
CONTAINER = f"""
import sys
sys.path.insert(0, {str(PROJECT)!r})
from edgepitch import jetson
with jetson.locked_clocks() as clocks:
    print(jetson.identify(), clocks, sep="; ", flush=True)
sys.exit(int(sys.stdin.read() or 0))
"""


@pytest.fixture
def host(simulate_board, monkeypatch, tmp_path):
    def prepare(name="orin-nx", mode="25W", image="edgepitch:jetpack6"):
        board = simulate_board(name, mode)
        board.put(f"/simulation/images/{image}", 1)
        (board.container() / "etc/nv_tegra_release").unlink()  # Older runtimes do not mount it.
        return board

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("EDGEPITCH_CACHE", str(tmp_path / "new" / "cache"))
    return prepare


def launch(*arguments, stdin=""):
    return subprocess.run([*LAUNCH, *arguments], input=stdin, capture_output=True, text=True)


def values(arguments, flag):
    return [value for name, value in zip(arguments, arguments[1:]) if name == flag]


def test_bench_runs_under_clocks_that_the_host_locks_and_restores(host, tmp_path):
    board = host()
    board.put("/simulation/container.py", CONTAINER)
    before = board.settings()
    done = launch("bench", "--model", "etri", stdin="7")
    assert done.stdout.startswith("Jetson Orin NX 16GB, JetPack 6.2 (L4T 36.4.3); clocks locked by the host, mode MAXN")
    assert (done.returncode, done.stderr) == (7, "") and board.settings() == before
    run = board.calls("docker")[-1]
    assert run[-4:] == ["edgepitch:jetpack6", "bench", "--model", "etri"] and values(run, "--runtime") == ["nvidia"]
    assert values(run, "--mount") == [
        f'type=bind,"source={tmp_path}",target=/work',
        f'type=bind,"source={tmp_path}/new/cache",target=/cache',
    ]
    assert (tmp_path / "new/cache").is_dir()


def test_without_root_the_container_learns_how_to_lock(host):
    board = host("orin-nano", image="edgepitch:jetpack7")
    board.put("/simulation/container.py", CONTAINER)
    board.fault("not-root")
    done = launch("bench")
    assert done.stdout.startswith("Jetson Orin Nano 8GB, JetPack 7.2.1 (L4T 39.2.1); clocks unlocked")
    assert done.stderr.count(f"sudo {LAUNCH[-1]} bench") == 1


@pytest.mark.parametrize(
    ("command", "locks"),
    [(["track", "a.wav"], False), (["live", "--lock-clocks"], True), (["bench", "--no-lock-clocks"], False)],
)
def test_locks_when_the_command_would(host, command, locks):
    board = host()
    assert launch(*command).returncode == 0
    assert ([] in board.calls("jetson_clocks")) == locks


def test_input_is_passed_on_only_if_there_is_any(host):
    host()
    as_a_service = subprocess.run([*LAUNCH, "--dry-run", "live"], stdin=subprocess.DEVNULL, capture_output=True)
    assert as_a_service.stdout.startswith(b"docker run") and b"--interactive" not in as_a_service.stdout
    assert "--interactive" in launch("--dry-run", "live", stdin="samples").stdout


def test_sigterm_stops_the_container_before_restoring(host):
    board = host()
    board.put("/simulation/container.py", CONTAINER)
    before = board.settings()
    with subprocess.Popen([*LAUNCH, "bench"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as launcher:
        assert launcher.stdout.readline() and board.locked
        launcher.send_signal(signal.SIGTERM)
        assert launcher.wait() == 143
    calls = board.get("/simulation/calls")
    assert calls.index(f"docker\tstop\tedgepitch-{launcher.pid}") < calls.index("--restore")
    assert board.settings() == before


@pytest.mark.parametrize(
    ("release", "file", "tag", "base"),
    [
        ("35.6.5", "jetpack5", "jetpack5", []),
        ("36.3.0", "jetpack6", "jetpack6.0", ["L4T=36.3.0"]),
        ("36.5.0", "jetpack6", "jetpack6", []),
        ("39.2.1", "jetpack7", "jetpack7", []),
    ],
)
def test_builds_the_image_for_the_release(host, monkeypatch, release, file, tag, base):
    board = host()
    monkeypatch.setenv("EDGEPITCH_L4T", release)
    assert launch("--build").returncode == 0
    build = board.calls("docker")[-1]
    assert values(build, "--file") == [str(PROJECT / "docker" / f"Dockerfile.{file}")]
    assert (values(build, "--tag"), values(build, "--build-arg")) == ([f"edgepitch:{tag}"], base)


def test_the_jtop_socket_is_mounted_only_if_it_is_one(host, monkeypatch):
    board = host()
    board.path("/run/jtop.sock").mkdir(parents=True)
    assert "jtop.sock" not in launch("--dry-run", "bench").stdout
    monkeypatch.chdir(board.path("/run"))  # A socket's path must be short.
    os.rmdir("jtop.sock")
    with socket.socket(socket.AF_UNIX) as server:
        server.bind("jtop.sock")
    assert "target=/run/jtop.sock" in launch("--dry-run", "bench").stdout
    assert not board.calls("docker") and [] not in board.calls("jetson_clocks")


@pytest.mark.parametrize(
    ("spoil", "remedy"),
    [
        (lambda board: board.path("/usr/bin/docker").unlink(), "apt install docker.io"),
        (lambda board: board.fault("no-nvidia-runtime"), "nvidia-ctk runtime configure"),
        (lambda board: board.path("/simulation/images/edgepitch:jetpack6").unlink(), "--build"),
        (lambda board: board.put("/etc/nv_tegra_release", "# R38 (release), REVISION: 2.0"), "none for this Jetson"),
    ],
)
def test_what_is_missing_is_named_before_anything_is_locked(host, spoil, remedy):
    board = host()
    spoil(board)
    done = launch("bench")
    assert done.returncode == 1 and remedy in done.stderr and "Traceback" not in done.stderr
    assert not board.calls("jetson_clocks")


def test_serve_publishes_its_port_and_passes_the_token_unseen(host, monkeypatch):
    board = host()
    board.put("/dev/snd/controlC0", "")
    monkeypatch.delenv("EDGEPITCH_TOKEN", raising=False)
    assert launch("serve", "--microphone").returncode == 0
    run = board.calls("docker")[-1]
    assert values(run, "--publish") == ["127.0.0.1:8765:8765"] and "--network" not in run and "/dev/snd" in run
    assert run[-5:] == ["serve", "--microphone", "--host", "0.0.0.0", "--no-token"]
    assert "EDGEPITCH_TOKEN" in launch("serve", "--host", "0.0.0.0").stderr

    monkeypatch.setenv("EDGEPITCH_TOKEN", "s3cret")
    assert launch("serve", "--host=0.0.0.0", "--port", "9000").returncode == 0
    run = board.calls("docker")[-1]
    assert values(run, "--publish") == ["0.0.0.0:9000:9000"] and "s3cret" not in " ".join(run)
    assert {"EDGEPITCH_TOKEN", "EDGEPITCH_PORT=9000"} <= set(values(run, "--env"))
    assert launch("--host-network", "serve").returncode == 0
    assert values(run := board.calls("docker")[-1], "--network") == ["host"] and run[-1] == "serve"


def test_systemd_accepts_the_unit(tmp_path):
    if not shutil.which("systemd-analyze"):
        pytest.skip("systemd is not installed")
    (tmp_path / "docker.service").write_text("[Service]\nExecStart=/bin/true\n")
    unit = shutil.copy(PROJECT / "docker" / "edgepitch.service", tmp_path)
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0 and "edgepitch" not in done.stderr, done.stderr


def test_jetpack_7_s_image_gets_the_host_s_tensorrt(host):
    board = host("orin-nano")
    board.put("/usr/bin/dpkg-query", "#!/bin/sh\necho 'not-installed '; echo 'installed 10.16.2.10-1+cuda13.2'")
    board.path("/usr/bin/dpkg-query").chmod(0o755)
    assert launch("--build").returncode == 0
    assert values(board.calls("docker")[-1], "--build-arg") == ["TENSORRT=10.16.2.10-1+cuda13.2"]
