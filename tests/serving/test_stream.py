"""The WebSocket, against ``track``."""

import contextlib
import json
import signal
import socket as sockets
import struct
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

import edgepitch
from edgepitch.serving.limits import MESSAGE_BYTES
from edgepitch.synthesis import varied_audio
from tests.serving.running import (
    WITH_A_MICROPHONE,
    assert_frames_of,
    eventually,
    joined,
    pcm,
    remaining,
    serving,
    streamed,
)
from tests.simulated_gpu import simulated_gpu

VOICE = pcm(varied_audio(2.013, 16000, seed=1).samples)
TRACK = edgepitch.track(VOICE, 16000)
ENCODED = {
    "u8": lambda samples: (127 * samples + 128).astype("u1"),
    "s16le": pcm,
    "s24le": lambda samples: (samples * 2**22).astype("<i4") << 8,
    "s32le": lambda samples: (samples * 2**30).astype("<i4"),
    "f32le": lambda samples: samples.astype("<f4"),
}
HANDSHAKE = (
    b"GET /v1/stream?hop=0.001 HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
    b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
)


def cut(data, seed=0):
    ends = np.sort(np.random.default_rng(seed).integers(len(data), size=40))
    return [data[start:end] for start, end in zip([0, 1, 1, *ends], [1, 1, *ends, len(data)])]


def binary_frame(data):
    return b"\x82\xff" + struct.pack(">QI", len(data), 0) + data


@pytest.mark.parametrize(
    ("rate", "encoding", "channels", "options"),
    [
        (16000, "s16le", 1, {}),
        (48000, "f32le", 2, {"channel": 1}),
        (44100, "s24le", 2, {"hop_samples": 512}),
        (8000, "u8", 1, {"fmin": 70, "fmax": 500, "threshold": 0.3}),
        (22050, "s32le", 1, {"refine": True, "keep_hum": True, "hop": 0.005}),
    ],
)
def test_its_frames_are_those_of_track_however_the_audio_is_cut(server, rate, encoding, channels, options):
    audio = ENCODED[encoding](np.tile(varied_audio(2.013, rate, seed=1).samples[:, None], channels))
    data = audio.view("u1").reshape(-1, 4)[:, 1:].tobytes() if encoding == "s24le" else audio.tobytes()
    query = {"sample_rate": rate, "encoding": encoding, "channels": channels, **options}
    frames = streamed(server, "&".join(f"{key}={value}" for key, value in query.items()), cut(data))
    assert_frames_of(frames, edgepitch.track(audio, rate, **options))


def test_a_stream_with_no_audio_has_no_frames(server):
    assert not len(streamed(server, "", [])["time"])


def assert_many_clients_get_their_own(server, count, **arguments):
    def client(seed):
        rate = (16000, 8000, 48000)[seed % 3]
        audio = pcm(varied_audio(1 + seed / 30, rate, seed=seed).samples)
        return streamed(server, f"sample_rate={rate}", cut(audio.tobytes(), seed)), edgepitch.track(audio, rate)

    with ThreadPoolExecutor(count // 2) as pool:  # so rows are used again
        for frames, track in pool.map(client, range(count)):
            assert_frames_of(frames, track, **arguments)


@pytest.mark.parametrize("backend", ["auto", "cpu"])
def test_clients_come_and_go_and_share_calls_while_one_stalls(backend):
    with serving("--backend", backend) as server, server.socket() as stalled:
        stalled.send(VOICE[:1001].tobytes())
        assert_many_clients_get_their_own(server, 16)
        assert server.metric("edgepitch_call_streams_sum") > server.metric("edgepitch_call_streams_count")
        stalled.send(VOICE[1001:].tobytes())
        stalled.send("end")
        assert_frames_of(joined(remaining(stalled)), TRACK)


def test_it_serves_on_a_gpu():
    with simulated_gpu(), serving("--backend", "tensorrt") as server:
        assert "tensorrt" in json.loads(server.request("/v1/info")[1])["model"].lower()
        assert_frames_of(streamed(server, "", [VOICE[:8000].tobytes()]), edgepitch.track(VOICE[:8000], 16000))


def test_more_clients_than_a_group_holds(server):
    with contextlib.ExitStack() as stack:
        clients = [stack.enter_context(server.socket()) for _ in range(130)]
        assert server.metric("edgepitch_clients") == 130
        for client in clients[-3:]:
            client.send(VOICE.tobytes())
            client.send("end")
            assert_frames_of(joined(remaining(client)), TRACK)
    eventually(lambda: server.metric("edgepitch_clients") == 0)


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("model=x.onnx", "Unknown query key 'model'"),
        ("viterbi=1", "Unknown query key"),
        ("sample_rate=abc", "a whole number"),
        ("sample_rate=1", "from 1000"),
        ("sample_rate=8000&sample_rate=16000", "more than once"),
        ("encoding=mp3", "Choose from"),
        ("channels=0", "1 to 256"),
        ("channel=1", "no channel 1"),
        ("fmin=nan", "a frequency"),
        ("fmin=500&fmax=100", "below fmax"),
        ("hop_samples=1", "1 ms or more"),
        ("refine=perhaps", "true or false"),
    ],
)
def test_a_wrong_query_is_refused_before_the_handshake(server, query, words):
    with pytest.raises(InvalidStatus) as refused, server.socket(f"/v1/stream?{query}"):
        pass
    assert refused.value.response.status_code == 400 and words in json.loads(refused.value.response.body)["error"]


@pytest.mark.parametrize(
    ("message", "code", "words"),
    [
        (np.full(320, np.nan, "<f4").tobytes(), 1007, "NaN"),
        (np.full(320, 1e30, "<f4").tobytes(), 1007, "full scale"),
        (b"RIFF" + bytes(40), 1007, "not raw PCM"),
        ("hello", 1007, "'end'"),
        (bytes(MESSAGE_BYTES + 4), 1009, ""),
    ],
    ids=["nan", "huge", "wav", "text", "long"],
)
def test_nonsense_gets_a_reason_and_harms_nobody(server, message, code, words):
    with server.socket() as neighbour, server.socket("/v1/stream?encoding=f32le") as client:
        neighbour.send(VOICE[:9000].tobytes())
        with contextlib.suppress(ConnectionClosed):
            client.send(message)
        said = remaining(client)
        assert words in json.dumps(said) and client.close_code in (code, *[1006] * (not words))
        neighbour.send(VOICE[9000:].tobytes())
        neighbour.send("end")
        assert_frames_of(joined(remaining(neighbour)), TRACK)
    assert_frames_of(streamed(server, "", [VOICE.tobytes()]), TRACK)  # in the row that the nonsense had
    eventually(lambda: (words or "refused (size)") in server.log)


@pytest.mark.parametrize(("sent", "encoding", "words"), [("<f4", "s16le", "32-bit"), ("<f8", "f32le", "64-bit")])
def test_floats_sent_under_another_name_get_a_warning(server, sent, encoding, words):
    with server.socket(f"/v1/stream?encoding={encoding}") as client:
        client.send((VOICE / 32768).astype(sent).tobytes())
        client.send("end")
        assert any(words in message.get("warning", "") for message in remaining(client))


def test_a_bound_beyond_the_model_s_range_is_told_to_the_client_alone(server):
    with server.socket("/v1/stream?fmin=5") as client:
        client.send("end")
        (said,) = remaining(client)
    assert "fmin=5 Hz" in said["warning"] and "fmin=5 Hz" not in server.log


def test_a_client_that_never_reads_or_vanishes_is_let_go(server):
    for vanishes in (True, False):
        with sockets.socket() as raw, contextlib.suppress(ConnectionError):
            raw.setsockopt(sockets.SOL_SOCKET, sockets.SO_RCVBUF, 1024)
            raw.setsockopt(sockets.SOL_SOCKET, sockets.SO_LINGER, struct.pack("ii", 1, 0))
            raw.connect(("127.0.0.1", server.port))
            raw.sendall(HANDSHAKE)
            assert b" 101 " in raw.recv(1024)
            raw.sendall(binary_frame(VOICE.tobytes() * 3))
            assert_frames_of(streamed(server, "", [VOICE.tobytes()]), TRACK)
            while not vanishes:
                raw.sendall(binary_frame(VOICE.tobytes() * 3))
        eventually(lambda: server.metric("edgepitch_clients") == 0)
    assert server.metric('edgepitch_refusals_total{reason="unread"}') == 1


def test_the_limits_on_clients_and_idle_time():
    with serving("--max-clients", 1, "--max-idle", 2) as server:
        with server.socket() as idle, sockets.create_connection(("127.0.0.1", server.port)) as mute:
            idle.send(VOICE.tobytes())
            with pytest.raises(InvalidStatus) as refused, server.socket():
                pass
            assert refused.value.response.status_code == 503 and b"--max-clients" in refused.value.response.body
            said = remaining(idle)
            assert idle.close_code == 1008 and "No audio came for 2 s" in said[-1]["error"] and mute.recv(1) == b""
        assert_frames_of(joined(said), TRACK)
        assert_frames_of(streamed(server, "", [VOICE.tobytes()]), TRACK)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_finishes_the_frames_in_hand_and_restores_the_clocks(simulate_board, number):
    board = simulate_board("orin-nx", "25W")
    before = board.settings()
    with serving("--lock-clocks") as server, server.socket() as client:
        assert board.locked and server.metric("edgepitch_power_watts") > 0
        for piece in cut(VOICE.tobytes()):
            client.send(piece)
        server.process.send_signal(number)
        assert_frames_of(joined(remaining(client)), TRACK)
        assert client.close_code == 1001 and server.process.wait(30) == 0
    assert board.settings() == before


def test_the_microphone_is_broadcast_and_opened_again_when_it_comes_back(tmp_path):
    def until(client, holds):
        return next(message for message in map(json.loads, client) if holds(message))

    plug = tmp_path / "plug"
    with serving("--microphone", command=WITH_A_MICROPHONE, PLUG=str(plug)) as server:
        with server.socket("/v1/microphone", max_queue=None) as first, server.socket("/v1/microphone") as second:
            for _ in range(2):
                for client in (first, second):
                    assert "microphone is away" in until(client, lambda message: "warning" in message)["warning"]
                plug.touch()
                for client in (first, second):
                    heard = until(client, lambda message: message["time"][0] > 0.2)
                    assert all(heard["voiced"]) and heard["frequency"][0] == pytest.approx(300, abs=2)
                plug.unlink()
        assert server.log.count("Listening to USB Mic at 48000 Hz") == 2


def test_without_a_microphone_its_route_says_how_to_get_one(server):
    status, body, _ = server.request("/v1/microphone")
    assert status == 404 and b"--microphone" in body
