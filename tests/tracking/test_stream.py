import tracemalloc

import numpy as np
import pytest

from edgepitch import EdgepitchError, EdgepitchWarning
from tests.tracking.signals import assert_same, joined, sung, tone


def streamed(stream, chunks):
    parts = [stream.push(chunk) for chunk in chunks]
    return joined([*parts, stream.flush()])


def cut(samples, pieces=60):
    """Chunks of every size, the first of them empty or one sample long."""
    return np.split(samples, [0, 1, 2, *np.sort(np.random.default_rng(pieces).integers(2, len(samples), pieces))])


@pytest.mark.parametrize("hop", [0.01, 0.0116])
@pytest.mark.parametrize("rate", [8000, 16000, 22050, 32000, 44100, 48000])
def test_any_chunking_gives_the_result_of_the_file(tracker, rate, hop):
    for samples in (sung(rate), tone(220, 0.4321, rate) + np.float32(0.2)):
        expected = tracker.track(samples, rate, hop=hop)
        for pieces in (0, 60):
            assert_same(streamed(tracker.stream(rate, hop=hop), cut(samples, pieces)), expected)


@pytest.mark.parametrize("length", [0, 1, 300])
def test_a_stream_shorter_than_its_latency(tracker, length):
    samples = tone(220, 1)[:length]
    assert_same(streamed(tracker.stream(16000), [samples]), tracker.track(samples, 16000))


@pytest.mark.parametrize(
    ("rate", "hop", "most"),
    [(16000, 0.01, 0.045), (8000, 0.01, 0.064), (44100, 0.01, 0.055), (48000, 0.01, 0.055), (22050, 0.004, 0.063)],
)
def test_the_latency_is_true_and_tight(tracker, rate, hop, most):
    stream, step = tracker.stream(rate, hop=hop), 7
    samples = tone(220, 0.2, rate)
    waits = [end / rate - stream.push(samples[end - step : end]).time for end in range(step, len(samples), step)]
    assert stream.latency <= most
    assert stream.latency - 0.002 < np.concatenate(waits).max() < stream.latency + step / rate


def test_memory_is_constant(tracker):
    stream, chunk = tracker.stream(44100, hop=0.005), tone(220, 0.05, 44100)

    def memory_after(pushes):
        for _ in range(pushes):
            stream.push(chunk)
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        early, late = memory_after(200), memory_after(200)
    finally:
        tracemalloc.stop()
    assert late - early < 20_000  # keeping each frame's result would take twice that


def test_the_caller_may_reuse_its_buffer(tracker, clean):
    stream, buffer, parts = tracker.stream(16000), np.empty(160, np.float32), []
    for chunk in sung().reshape(-1, 160):
        buffer[:] = chunk
        parts.append(stream.push(buffer))
    assert_same(joined([*parts, stream.flush()]), clean)


def test_streams_of_one_tracker_are_independent(tracker, clean):
    one, other, parts = tracker.stream(16000), tracker.stream(16000), []
    for chunk in cut(sung()):
        other.push(tone(500, 0.02))
        parts.append(one.push(chunk))
    assert_same(joined([*parts, one.flush()]), clean)


@pytest.mark.parametrize("transposed", [False, True])
def test_chunks_may_be_stereo_integers_in_opposite_phase(tracker, transposed):
    pcm = (np.stack([sung(), -sung()], 1) * 32767).astype(np.int16)
    chunks = [chunk.T if transposed else chunk for chunk in np.split(pcm, [160, 161, *range(400, len(pcm), 400)])]
    assert_same(streamed(tracker.stream(16000), chunks), tracker.track(pcm, 16000))


def test_the_first_chunk_may_be_one_stereo_sample(tracker):
    stereo = np.stack([sung(), sung()], 1)[:800]
    assert_same(streamed(tracker.stream(16000), np.split(stereo, 800)), tracker.track(stereo, 16000))


def test_an_ambiguous_first_chunk_is_refused_with_a_remedy_that_works(tracker):
    stereo = np.stack([sung(), sung()])[:, :800]
    stream, chunks = tracker.stream(16000), np.split(stereo, 80, axis=1)
    with pytest.raises(EdgepitchError, match=r"ambiguous.*\(0, channels\)"):
        stream.push(chunks[0])
    assert_same(streamed(stream, [np.empty((0, 2)), *chunks]), tracker.track(stereo, 16000))


def test_a_refused_chunk_leaves_the_stream_as_it_was(tracker, clean):
    stream = tracker.stream(16000)
    first = stream.push(sung()[:9000])
    for chunk, cause in ((np.float32([np.nan]), "NaN"), (np.zeros((99, 2)), "same channels"), ([1e20], "full scale")):
        with pytest.raises(EdgepitchError, match=cause):
            stream.push(chunk)
    assert_same(joined([first, stream.push(sung()[9000:]), stream.flush()]), clean)


def test_samples_far_out_of_range_get_one_warning(tracker):
    with pytest.warns(EdgepitchWarning, match="far outside") as caught:
        track = streamed(tracker.stream(16000), cut(tone(220, 0.5) * 32768))
    assert len(caught) == 1
    assert_same(track, tracker.track(tone(220, 0.5), 16000))


def test_a_flushed_stream_is_over(tracker):
    stream = tracker.stream(16000)
    stream.push(sung())
    assert len(stream.flush()) and not len(stream.flush())
    with pytest.raises(EdgepitchError, match="flushed"):
        stream.push(sung())
