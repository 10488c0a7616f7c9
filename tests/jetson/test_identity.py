import pytest

from edgepitch import EdgepitchError
from edgepitch.jetson import identify, resolve_device
from edgepitch.jetson.power_modes import Mode, fastest
from edgepitch.jetson.releases import parse_release


@pytest.mark.parametrize(
    ("name", "line", "sms"),
    [
        ("agx-orin", "Jetson AGX Orin 64GB, JetPack 5.1.2 (L4T 35.4.1)", 8),
        ("orin-nx", "Jetson Orin NX 16GB, JetPack 6.2 (L4T 36.4.3)", 4),
        ("orin-nano", "Jetson Orin Nano 8GB, JetPack 7.2.1 (L4T 39.2.1)", 8),
    ],
)
def test_a_board_is_identified_and_chosen(simulate_board, name, line, sms):
    simulate_board(name)
    board = identify()
    assert (str(board), board.sm_count, board.identified_by) == (line, sms, "the device tree")
    assert resolve_device("auto") == resolve_device(name) and resolve_device(name).gpu
    assert resolve_device("cpu").board == board and not resolve_device("cpu").gpu


@pytest.mark.parametrize(
    ("compatible", "module"),
    [
        (["p3768-0000+p3767-0001-super", "p3767-0001", "tegra234"], "Orin NX 8GB"),
        (["p3509-0000+p3767-0004", "tegra234", "tegra23x"], "Orin Nano 4GB"),
        (["p3737-0000+p3701-0000-as-p3767-0003", "p3701-0000", "tegra234"], "Orin Nano 8GB"),
        (["some-carrier", "p3701-0004", "tegra234"], "AGX Orin 32GB"),
        (["p3767-0099", "tegra234"], "Orin NX 16GB"),  # By its memory.
        (["p2822-0000+p2888-0001", "tegra194"], "of an unknown kind"),
    ],
)
def test_synthetic_device_trees(simulate_board, compatible, module):
    simulate_board("orin-nx").set_compatible(*compatible)
    assert identify().module == module


@pytest.mark.parametrize("release_file", [True, False])
@pytest.mark.parametrize(("name", "clues"), [("agx-orin", "61.3 GB of memory and 8 SMs"), ("orin-nx", "15.2 GB")])
def test_a_container_infers_the_board_and_says_how(simulate_board, monkeypatch, name, clues, release_file):
    root = simulate_board(name).container()
    if not release_file:
        (root / "etc/nv_tegra_release").unlink()
    monkeypatch.setenv("EDGEPITCH_SYSROOT", str(root))
    board = identify()
    assert board.device == name and board.in_container and clues in board.identified_by


def test_an_8gb_module_in_a_container_takes_the_users_word(simulate_board, monkeypatch):
    monkeypatch.setenv("EDGEPITCH_SYSROOT", str(simulate_board("orin-nano").container()))
    assert resolve_device("auto").name == "cuda"
    assert resolve_device("orin-nano").board.module == "Orin Nano"
    with pytest.raises(EdgepitchError, match="--device orin-nx or --device orin-nano"):
        resolve_device("agx-orin")


def test_a_xavier_in_a_container_is_not_taken_for_an_orin(simulate_board, monkeypatch):
    board = simulate_board("agx-orin")
    board.put("/sys/class/devfreq/17000000.gv11b/max_freq", 1)
    monkeypatch.setenv("EDGEPITCH_SYSROOT", str(board.container()))
    assert identify().devices == ()


def test_the_environment_overrides_the_system(simulate_board, monkeypatch):
    simulate_board("agx-orin")
    monkeypatch.setenv("EDGEPITCH_BOARD", "p3767-0001")
    monkeypatch.setenv("EDGEPITCH_L4T", "36.3")
    assert str(identify()) == "Jetson Orin NX 8GB, JetPack 6.0 (L4T 36.3.0)"


@pytest.mark.parametrize("variable", ["EDGEPITCH_BOARD", "EDGEPITCH_L4T"])
def test_a_senseless_override_is_refused(simulate_board, monkeypatch, variable):
    simulate_board("agx-orin")
    monkeypatch.setenv(variable, "orin")
    with pytest.raises(EdgepitchError, match=variable):
        identify()


@pytest.mark.parametrize(
    ("machine", "device", "remedy"),
    [("agx-orin", "orin-nx", "--device agx-orin"), (None, "orin-nx", "--device cpu"), (None, "orin_nx", "'orin-nx'")],
)
def test_another_device_is_refused(simulate_board, machine, device, remedy):
    simulate_board(machine)
    with pytest.raises(EdgepitchError, match=remedy):
        resolve_device(device)


def test_a_plain_computer_uses_its_cpu(simulate_board):
    simulate_board(None)
    assert identify() is None and resolve_device("auto").name == "cpu"


@pytest.mark.parametrize(
    ("version", "jetpack", "image"),
    [
        ("35.6.5", "5.x", "jetpack5"),
        ("36.3.0-20240506", "6.0", "jetpack6.0"),
        ("38.2.0", "7.x", None),
        ("41.0", "unknown", None),
    ],
)
def test_releases_that_no_table_lists(version, jetpack, image):
    assert (parse_release(version).jetpack, parse_release(version).image) == (jetpack, image)


@pytest.mark.parametrize(
    ("names", "best"),
    [(["7W_AI", "10W", "7W_CPU"], "10W"), (["MAXN", "MAXN_SUPER", "40W"], "MAXN_SUPER"), (["QUIET"], None)],
)
def test_the_fastest_mode_is_chosen_by_name(names, best):
    mode = fastest([Mode(number, name) for number, name in enumerate(names)])
    assert (mode and mode.name) == best
