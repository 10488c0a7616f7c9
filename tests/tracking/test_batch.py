"""``Tracker.batch``, against each clip tracked alone."""

import numpy as np
import pytest
import torch

import edgepitch
from edgepitch import EdgepitchError
from edgepitch.synthesis import varied_audio
from tests.simulated_gpu import simulated_gpu

RATE = 22050
LENGTHS = [30_000, 0, 1, 9_000, 255, 12_345, 70_000]
CLIPS = [varied_audio(4, RATE, seed).samples[:length] for seed, length in enumerate(LENGTHS)]
PADDED = np.stack([np.pad(clip, (0, max(LENGTHS) - len(clip)), constant_values=np.nan) for clip in CLIPS])


def assert_rows_are_the_clips_alone(tracker, batch, **options):
    assert batch.f0.shape == (len(batch), max(batch.lengths))
    for row, clip in enumerate(CLIPS):
        alone = tracker.track(clip, RATE, **options)
        assert batch.lengths[row] == len(alone)
        np.testing.assert_allclose(batch.f0[row, : len(alone)], alone.f0, rtol=3e-4)
        np.testing.assert_allclose(batch.confidence[row, : len(alone)], alone.confidence, atol=2e-3)
        assert not (batch.f0[row, len(alone) :].any() or batch.voiced[row, len(alone) :].any())


@pytest.mark.parametrize(("model", "backend"), [(None, "auto"), (None, "cpu"), ("combnet.int8", "cpu")])
@pytest.mark.parametrize("options", [{"hop_samples": 256}, {"viterbi": True, "fmax": 500, "min_voiced": 0.05}])
def test_each_row_is_its_clip_alone_whatever_pads_it(model, backend, options):
    tracker = edgepitch.Tracker(model, backend, threads=2)
    assert_rows_are_the_clips_alone(tracker, tracker.batch(PADDED, RATE, lengths=LENGTHS, **options), **options)
    assert_rows_are_the_clips_alone(tracker, tracker.batch(CLIPS, RATE, **options), **options)


def test_on_a_gpu():
    with simulated_gpu(), edgepitch.Tracker(backend="tensorrt") as tracker:
        assert_rows_are_the_clips_alone(tracker, tracker.batch(CLIPS, RATE))


def test_tensors_give_tensors():
    tracker = edgepitch.Tracker()
    batch = tracker.batch(torch.tensor(PADDED, requires_grad=True)[:, None], RATE, lengths=torch.tensor(LENGTHS))
    assert [it.dtype for it in vars(batch).values()] == [*[torch.float32] * 3, torch.bool, torch.int64]
    assert_rows_are_the_clips_alone(tracker, batch)
    assert isinstance(tracker.batch([*map(torch.tensor, CLIPS)], RATE).f0, torch.Tensor)


@pytest.mark.parametrize("backend", ["auto", "cpu"])
def test_it_works_in_a_data_loader_s_workers(backend):
    tracker = edgepitch.Tracker(backend=backend, threads=2)
    expected = tracker.batch(CLIPS, RATE).f0  # so that its threads exist before the fork
    loader = torch.utils.data.DataLoader(
        CLIPS * 2, len(CLIPS), num_workers=2, timeout=120, collate_fn=lambda clips: tracker.batch(clips, RATE).f0
    )
    np.testing.assert_allclose(list(loader), [expected] * 2, rtol=3e-4)


@pytest.mark.parametrize(
    ("audio", "arguments", "words"),
    [
        (CLIPS[0], {}, "use track"),
        (PADDED.T, {}, "Transpose"),
        (PADDED, {}, "Clip 0 .* NaN"),
        (PADDED, {"lengths": LENGTHS[1:]}, "7 whole numbers"),
        (PADDED, {"lengths": [0.5] * 7}, "in samples"),
        (PADDED, {"lengths": [10**6] * 7}, r"lengths\[0\]"),
        (CLIPS, {"hop_length": 256}, "hop_samples"),
    ],
)
def test_a_wrong_batch_is_refused(audio, arguments, words):
    with pytest.raises(EdgepitchError, match=words):
        edgepitch.Tracker().batch(audio, RATE, **arguments)


@pytest.mark.filterwarnings("error")
def test_a_batch_given_to_track_gets_a_warning_and_stereo_does_not():
    first, second = CLIPS[0], CLIPS[-1][: len(CLIPS[0])]
    with pytest.warns(edgepitch.EdgepitchWarning, match="Tracker.batch"):
        edgepitch.track(np.stack([first, second]), RATE)
    for other in (0.5 * first + 0.1 * second, -first, 0 * first, np.roll(first, 30)):
        edgepitch.track(np.stack([first, other]), RATE)
