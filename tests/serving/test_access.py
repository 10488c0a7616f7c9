"""Tokens, origins and hosts; and the ways in which the command refuses to start."""

import socket

import pytest
from websockets.exceptions import InvalidStatus

from edgepitch.serving.access import Access
from edgepitch.serving.limits import RefusalError
from tests.serving.running import serving

TOKEN = "s3cret/(ü)"
HEADER = f"Bearer {TOKEN}".encode().decode("latin-1")
ROUTES = ("/v1/stream", "/v1/microphone", "/v1/info")


@pytest.fixture(scope="module")
def guarded():
    with serving("--allow-origin", "https://app.example/", EDGEPITCH_TOKEN=TOKEN) as running:
        yield running
    assert "s3cret" not in running.log and "127.0.0.1 /v1/stream" in running.log


def test_every_v1_route_wants_the_token(guarded):
    for headers in ({}, {"Authorization": "Bearer s3cret"}, {"Authorization": HEADER.replace("Bearer", "Basic")}):
        answers = [
            *(guarded.request(route, **headers) for route in ROUTES),
            guarded.request("/v1/track", b"x", **headers),
        ]
        assert [(status, told["WWW-Authenticate"]) for status, _, told in answers] == [(401, "Bearer")] * 4
    assert guarded.request("/v1/s3cret?token=s3cret")[0] == 401
    assert guarded.request("/v1/info", Authorization=HEADER)[0] == 200
    assert [guarded.request(route)[0] for route in ("/", "/health", "/metrics")] == [200] * 3


def test_a_browser_s_websocket_gives_it_as_a_subprotocol(guarded):
    with guarded.socket(subprotocols=["bearer.s3cret%2F%28%C3%BC%29"]) as client:
        assert client.subprotocol
    with pytest.raises(InvalidStatus, match="401"), guarded.socket(subprotocols=["bearer.s3cret"]):
        pass


def test_a_malformed_request_is_not_logged(guarded):
    with socket.create_connection(("127.0.0.1", guarded.port)) as raw:
        raw.sendall(b"GET / HTTP/1.1\r\nAuthorization : Bearer s3cret\r\n\r\n")
        assert b" 400 " in raw.recv(1024)


def test_only_its_own_pages_and_allowed_ones_may_ask(guarded, server):
    for origin, status in {
        guarded.address: 200,
        "https://other.example": 403,
        "null": 403,
        "http://127.0.0.1:1": 403,
    }.items():
        found, _, headers = guarded.request("/v1/info", Authorization=HEADER, Origin=origin)
        assert found == status and "Access-Control-Allow-Origin" not in headers
    status, _, headers = guarded.request("/v1/track", method="OPTIONS", Origin="https://app.example")
    assert status == 204 and headers["Access-Control-Allow-Origin"] == "https://app.example"
    with pytest.raises(InvalidStatus, match="403"), server.socket(origin="https://other.example"):
        pass
    assert server.request("/health", Host="rebound.example", Origin="http://rebound.example")[0] == 403


@pytest.mark.parametrize(
    ("listening", "token", "host", "passes"),
    [
        ("127.0.0.1", "", "localhost:8765", True),
        ("127.0.0.1", "", "[::1]:8765", True),
        ("127.0.0.1", "", "Board.lan:80", True),
        ("127.0.0.1", "", "192.0.2.7", False),
        ("127.0.0.1", "", "localhost.example", False),
        ("127.0.0.1", "", "127.0.0.1.example", False),
        ("127.0.0.1", "", "a.example@localhost", False),
        ("127.0.0.1", "token", "a.example", True),
        ("0.0.0.0", "", "192.0.2.7:8765", True),
        ("0.0.0.0", "", f"{socket.gethostname()}.local", True),
        ("0.0.0.0", "", "a.example", False),
    ],
)
def test_the_names_that_it_goes_by(listening, token, host, passes):
    try:
        Access(listening, token, [], ["board.lan"]).check_sender({"Host": host})
    except RefusalError:
        assert not passes
    else:
        assert passes


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--host", "0.0.0.0"], "EDGEPITCH_TOKEN"),
        (["--allow-origin", "app.example"], "https://"),
        (["--max-idle", "nan"], "--max-idle"),
        (["model.onnx"], "--model"),
    ],
)
def test_it_does_not_start_on_wrong_flags(cli, monkeypatch, arguments, words):
    monkeypatch.setenv("EDGEPITCH_TOKEN", " ")
    outcome = cli("serve", "--port", 0, *arguments)
    assert outcome.code == 1 and words in outcome.err


def test_a_port_in_use_gets_one_line(server, cli):
    outcome = cli("serve", "--port", server.port)
    assert outcome.code == 1 and outcome.err.count("\n") == 1 and f"Port {server.port} is in use" in outcome.err
