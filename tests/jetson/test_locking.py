import os
import signal
import stat
import subprocess
import sys
import threading
import time
import warnings

import pytest

from edgepitch import EdgepitchError, EdgepitchWarning, locked_clocks
from edgepitch.jetson import ClockState, current_clocks, system

RECORD = "/var/lib/edgepitch/clocks.json"
HOLD = """
import sys, edgepitch
with edgepitch.locked_clocks() as clocks:
    print(clocks.locked_by, flush=True)
    sys.stdin.read()
"""


@pytest.fixture
def board(simulate_board):
    """An Orin NX that can reach MAXN without a reboot."""
    return simulate_board("orin-nx", "25W")


@pytest.fixture
def start():
    children = []

    def run(program=HOLD):
        # A shell that runs the tests in the background ignores SIGINT and SIGHUP, and children inherit that.
        prelude = "from signal import *; signal(SIGINT, default_int_handler); signal(SIGHUP, SIG_DFL)\n"
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        children.append(
            subprocess.Popen([sys.executable, "-c", prelude + program], text=True, start_new_session=True, **pipes)
        )
        return children[-1]

    yield run
    for child in children:
        child.kill()
        child.wait()


def kill_a_run(start):
    child = start()
    assert child.stdout.readline() == "this run\n"
    child.kill()
    child.wait()


def lock_and_report():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EdgepitchWarning)
        with locked_clocks() as clocks:
            pass
    return clocks, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("name", "mode", "expected"),
    [
        ("agx-orin", "MODE_50W", "mode MAXN, 12 cores at 2202 MHz, GPU at 1300 MHz with 16 SMs"),
        ("orin-nx", "25W", "mode MAXN, 8 cores at 1984 MHz, GPU at 918 MHz with 8 SMs"),
        ("orin-nano", "25W", "mode MAXN_SUPER, 6 cores at 1728 MHz, GPU at 1020 MHz with 8 SMs"),
    ],
)
def test_locks_in_the_fastest_mode_and_restores(simulate_board, name, mode, expected):
    board = simulate_board(name, mode)
    before = board.settings()
    with locked_clocks() as clocks:
        assert board.locked and board.mode["name"] == clocks.mode
        assert str(clocks) == f"clocks locked by this run, {expected}"
        assert (clocks.memory_mhz, clocks.notes) == (3199, ())
        assert stat.S_IMODE(board.path("/var/lib/edgepitch/snapshot").stat().st_mode) == 0o700
    assert board.settings() == before and not board.has(RECORD)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


@pytest.mark.parametrize(("name", "mode"), [("agx-orin", "MODE_30W"), ("orin-nx", "15W")])
def test_stays_in_the_present_mode_when_the_fastest_needs_a_reboot(simulate_board, name, mode):
    board = simulate_board(name)
    board.fault("gpu-unused")  # The switch would succeed, but not the way back.
    before = board.settings()
    clocks, warned = lock_and_report()
    assert clocks.locked and f"mode {mode} (not the fastest, MAXN)" in str(clocks)
    assert "sudo nvpmodel -m 0, which asks to reboot" in warned
    assert board.settings() == before


def test_an_unforeseen_reboot_prompt_is_not_answered_even_by_our_own_input(simulate_board, start):
    board = simulate_board("orin-nx")
    board.put("/etc/nvpmodel.conf", board.get("/etc/nvpmodel.conf").replace("TPC_PG_MASK", "OTHER"))
    out, err = start().communicate("yes\nyes\n")
    assert ["-m", "0"] in board.calls("nvpmodel") and not board.rebooted
    assert out == "this run\n" and "needs a reboot, which was declined" in err and "sudo nvpmodel -m 0" in err


@pytest.mark.parametrize("fault", ["mode-ignored", "mode-write-fails"])
def test_a_failed_switch_is_noticed_and_undone(board, fault):
    board.fault(fault)
    before = board.settings()
    clocks, warned = lock_and_report()
    assert (clocks.locked, clocks.mode, clocks.gpu_mhz) == (True, "25W", 408)
    assert "could not switch to MAXN" in warned and board.settings() == before


@pytest.mark.parametrize(
    ("fault", "words"),
    [("not-root", "needs root. Run sudo jetson_clocks"), ("store-fails", "No GPU found"), ("lock-ignored", "did not")],
)
def test_unlocked_clocks_are_marked(board, fault, words):
    board.fault(fault)
    before = board.settings()
    clocks, warned = lock_and_report()
    assert not clocks.locked and str(clocks).startswith("clocks unlocked") and words in warned
    assert board.settings() == before and not board.has(RECORD)


def test_clocks_locked_beforehand_are_recognised_without_root(simulate_board):
    board = simulate_board("agx-orin")  # Its offline cores keep a floor below their ceiling.
    board.lock()
    board.fault("not-root")
    clocks, warned = lock_and_report()
    assert (clocks.locked_by, clocks.cpu_cores, clocks.gpu_mhz) == ("an earlier command", 8, 612)
    assert "root" not in warned


def test_clocks_locked_beforehand_stay_locked(board):
    board.lock()
    before = board.settings()
    assert lock_and_report()[0].mode == "MAXN"
    assert board.settings() == before


def test_super_mode_without_super_clocks_is_pointed_out(simulate_board):
    board = simulate_board("orin-nano", "MAXN_SUPER")
    board.put(f"{board.gpu}/max_freq", 624_750_000)
    clocks, warned = lock_and_report()
    assert clocks.gpu_mhz == 624.75 and "GPU stops at 625 MHz" in warned


def test_other_machines_run_on_with_a_warning(simulate_board):
    simulate_board(None)
    clocks, warned = lock_and_report()
    assert not clocks.locked and "not a Jetson" in warned


def test_a_hanging_tool_is_given_up(board, monkeypatch):
    board.put("/usr/bin/hang", "#!/bin/sh\nexec sleep 60")
    board.path("/usr/bin/hang").chmod(0o755)
    monkeypatch.setattr(system, "TOOL_TIMEOUT_SECONDS", 0.05)
    result = system.run_tool("hang")
    assert not result.ok and "timed out" in result.complaint


def test_restores_after_an_error(board):
    before = board.settings()
    with pytest.raises(ZeroDivisionError), locked_clocks():
        raise ZeroDivisionError
    assert board.settings() == before


def test_works_off_the_main_thread(board):
    before, seen = board.settings(), []
    thread = threading.Thread(target=lambda: seen.append(lock_and_report()[0].locked))
    thread.start()
    thread.join()
    assert seen == [True] and board.settings() == before


@pytest.mark.parametrize(("name", "code"), [("SIGINT", -2), ("SIGTERM", 143), ("SIGHUP", 129)])
def test_restores_on_a_signal(board, start, name, code):
    before, child = board.settings(), start()
    assert child.stdout.readline() and board.locked
    os.killpg(child.pid, getattr(signal, name))
    assert child.wait() == code
    assert board.settings() == before and not board.has(RECORD)


def test_restores_at_exit_if_the_block_is_never_left(board, start):
    before = board.settings()
    child = start("import edgepitch; held = edgepitch.locked_clocks(); print(held.__enter__().locked)")
    assert child.communicate() == ("True\n", "")
    assert board.settings() == before


def test_ctrl_c_waits_for_the_restoring_to_finish(board, start):
    before, child = board.settings(), start()
    child.stdout.readline()
    board.fault("restore-waits")
    child.stdin.close()
    while not board.has("/simulation/restoring") and child.poll() is None:
        time.sleep(0.01)
    os.killpg(child.pid, signal.SIGINT)
    board.fault("restore-waits", False)
    assert child.wait() == -signal.SIGINT
    assert board.settings() == before and not board.has(RECORD)


def test_a_forked_child_does_not_restore(board, start):
    fork = "    if __import__('os').fork() == 0: sys.exit()\n    __import__('os').wait()\n    print("
    child = start(HOLD.replace("    print(", fork))
    assert child.stdout.readline() and board.locked


@pytest.mark.parametrize("next_run", [lock_and_report, current_clocks])
@pytest.mark.filterwarnings("ignore:An earlier run")
def test_the_next_run_restores_after_a_kill(board, start, next_run):
    before = board.settings()
    kill_a_run(start)
    assert board.locked and board.mode["name"] == "MAXN"
    next_run()
    assert board.settings() == before and not board.has(RECORD)


def test_after_a_kill_and_a_reboot_only_the_mode_is_restored(board, start):
    board.lock()
    kill_a_run(start)
    board.reboot()
    current_clocks()
    assert board.mode["name"] == "25W" and not board.locked


def test_a_mode_chosen_after_a_kill_is_kept(simulate_board, start):
    board = simulate_board("orin-nano")
    kill_a_run(start)
    board.choose_mode("15W")
    clocks = current_clocks()
    assert (clocks.mode, clocks.locked, clocks.memory_mhz) == ("15W", False, 665.6)


def test_a_failed_restore_is_reported_and_tried_again(simulate_board):
    board = simulate_board("orin-nx", "MAXN")
    before = board.settings()
    board.fault("restore-ignored")
    assert "still locked" in lock_and_report()[1]
    assert lock_and_report()[0].locked  # It must not save the locked state as the one to go back to.
    board.fault("restore-ignored", False)
    assert "An earlier run" in lock_and_report()[1]
    assert board.settings() == before


@pytest.mark.parametrize("first_ends_by", ["terminate", "kill"])
def test_the_last_of_two_runs_restores(board, start, first_ends_by):
    before, first = board.settings(), start()
    first.stdout.readline()
    with locked_clocks() as clocks:
        getattr(first, first_ends_by)()
        first.wait()
        assert clocks.locked_by == "another run" and current_clocks().locked and board.mode["name"] == "MAXN"
    assert board.settings() == before


def test_runs_that_start_together_save_the_state_once(board, start):
    before, children = board.settings(), [start() for _ in range(3)]
    assert sorted(child.stdout.readline() for child in children) == ["another run\n", "another run\n", "this run\n"]
    for child in children:
        assert board.locked
        child.communicate()
    assert board.settings() == before


def test_a_version_1_record_is_restored(simulate_board):
    board = simulate_board("orin-nx", "MAXN")
    board.put(RECORD, '{"version": 1, "boot": "an-old-boot", "locked": false, "mode": 3, "switched_to": 0}')
    assert current_clocks().mode == "25W"


@pytest.mark.parametrize("text", ['{"version": 2}', '{"vers', "[]"])
def test_an_unreadable_record_is_kept_and_named(board, text):
    board.put(RECORD, text)
    with pytest.raises(EdgepitchError, match=r"sudo rm .*clocks\.json"):
        lock_and_report()
    assert board.get(RECORD) == text and not board.locked


HOST_VERSION_1 = """{"version": 1, "locked": true, "locked_by": "this run", "mode": "MAXN", "fastest_mode": "MAXN",
    "cpu_cores": 8, "cpu_mhz": 1984.0, "gpu_mhz": 918.0, "memory_mhz": 3199.0, "sm_count": 8, "notes": []}"""


def test_a_container_believes_the_host_only_while_sysfs_agrees(board, monkeypatch):
    monkeypatch.setenv("EDGEPITCH_SYSROOT", str(board.container()))
    assert "sudo docker/launch.py" in lock_and_report()[1]
    monkeypatch.setenv("EDGEPITCH_HOST_CLOCKS", HOST_VERSION_1)
    assert not lock_and_report()[0].locked
    board.lock()
    assert str(lock_and_report()[0]).startswith("clocks locked by the host, mode MAXN")


def test_a_newer_launcher_is_refused():
    with pytest.raises(EdgepitchError, match="version, 2, is newer"):
        ClockState.from_json(HOST_VERSION_1.replace('"version": 1', '"version": 2'))
