"""Each kind of input and output tracks rightly, with all that can be found by running it found."""

import collections

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import nn

import edgepitch
from edgepitch import EdgepitchError
from edgepitch.description import Context
from edgepitch.exporting.core.sample_audio import voice_like_tone
from edgepitch.model_files.metadata import read_description
from edgepitch.units import cents_between
from tests.exporting.custom import user_models as models
from tests.exporting.custom.user_models import FRAMES, HERTZ, RATE, WAVEFORM, Apply, Around, OnWaveform, along_time

PROBABILITIES = {**WAVEFORM, "output": "probabilities"}
Named = collections.namedtuple("Named", "confidence pitch")


def assert_follows_a_glide(path):
    """It is fast enough that frames which are 10 ms out of place read 18 cents off."""
    contour = 150 * 2 ** (1.5 * np.arange(RATE) / RATE)
    track = edgepitch.track(np.append(voice_like_tone(contour, RATE), np.zeros(RATE // 2)), RATE, model=path)
    assert track.voiced[10:90].all() and not track.voiced[110:].any()
    assert np.median(np.abs(cents_between(track.frequency[10:90], contour[800:7200:80]))) < 8


def described(report):
    return read_description(report.paths["fp32"])


@pytest.mark.parametrize(
    ("network", "spec"),
    [
        (models.OnFrames(), FRAMES),
        (Apply(lambda x, net: net(x.squeeze(1)).squeeze(), models.OnFrames()), FRAMES),
        (OnWaveform(), WAVEFORM),
        (OnWaveform(center=False), WAVEFORM),
        (OnWaveform(before=lambda audio: F.pad(audio, (256, 0))[:, :-256]), {**WAVEFORM, "offset": -256}),
        (OnWaveform(before=lambda audio: audio[:, 0], after=lambda x: x.sigmoid().transpose(1, 2)), PROBABILITIES),
        (OnWaveform(after=lambda x: x.softmax(-1)), PROBABILITIES),
        (OnWaveform(after=lambda x: (x.softmax(-1), x.amax(-1).sigmoid())), PROBABILITIES),
        (OnWaveform(after=models.as_hertz), HERTZ),
        (OnWaveform(after=lambda x: Named(*models.as_hertz(x)[::-1])), HERTZ),
        (OnWaveform(after=lambda x: torch.stack(models.as_hertz(x), -1).double()), HERTZ),
        (OnWaveform(after=lambda x: {"f0": models.as_hertz(x)[0] * (x.amax(-1) > 0), "steps": 3}), HERTZ),
    ],
    ids="frames squeezed centred unpadded delayed channels softmax head hertz named stacked zero-if-unvoiced".split(),  # noqa: SIM905
)
def test_it_tracks_and_draws_no_warning(export, network, spec):
    report = export(network, spec)
    assert report.trained and report.warnings == ()
    assert_follows_a_glide(report.paths["fp32"])


@pytest.mark.parametrize(("after", "spec"), [(torch.sigmoid, PROBABILITIES), (models.as_hertz, HERTZ)])
def test_every_precision_tracks(export, after, spec):
    for path in export(OnWaveform(after=after), spec, "fp16,int8").paths.values():
        assert_follows_a_glide(path)


def test_a_stream_gives_what_a_file_does(export):
    tracker = edgepitch.Tracker(export(OnWaveform(), WAVEFORM).paths["fp32"])
    samples = voice_like_tone(np.geomspace(150, 300, RATE), RATE)
    stream = tracker.stream(RATE)
    parts = [*map(stream.push, np.split(samples, 100)), stream.flush()]
    streamed = np.concatenate([part.frequency for part in parts])
    assert np.abs(cents_between(streamed, tracker.track(samples, RATE).frequency))[:-5].max() < 0.1


def test_bins_and_activation_are_found(export):
    found = described(export(models.OnFrames(), FRAMES))
    assert (found.bins.count, found.decoding.activation, found.context) == (models.BINS, "sigmoid", Context())
    assert described(export(OnWaveform(after=lambda x: x.log_softmax(-1)), WAVEFORM)).decoding.activation == "softmax"


def test_a_bounded_context_is_found_exactly(export):
    """The STFT reaches one hop each way, and the convolution 12 frames back and 3 ahead."""
    report = export(
        Around(along_time(nn.ZeroPad1d((12, 3)), nn.Conv1d(32, 32, 6, dilation=3))), {**WAVEFORM, "streaming": False}
    )
    context = described(report).context
    assert (context.past, context.future, context.multiple, report.context_cost) == (13, 3, 1, None)


def test_a_stride_along_time_is_found(export):
    network = Around(along_time(nn.AvgPool1d(3, ceil_mode=True), nn.Upsample(scale_factor=3.0)))
    assert described(export(network, WAVEFORM)).context.multiple == 3


def test_an_unbounded_context_is_chosen_and_its_cost_is_reported(export):
    network = OnWaveform(after=lambda logits: logits - 0.6 * logits.mean(1, keepdim=True))
    chosen, short = (export(network, {**WAVEFORM, **given}) for given in ({"name": "a"}, {"context": 0, "name": "b"}))
    assert described(chosen).context.past >= 16 and described(short).context.past == 0
    assert 0 < chosen.context_cost.error_cents < short.context_cost.error_cents
    assert f"pitch moves by {chosen.context_cost.error_cents:.1f} cents" in str(chosen) and "unbounded" in str(chosen)


def test_a_positional_encoding_counts_as_unbounded_and_a_high_cost_draws_a_warning(export):
    report = export(
        OnWaveform(after=lambda x: x + 4 * (torch.arange(x.shape[1])[:, None] * torch.arange(120) / 99).sin()),
        {**WAVEFORM, "streaming": False},
    )
    assert "unbounded" in str(report) and "A longer context" in report.warnings[-1]


def test_int8_is_tried_where_every_layer_follows_the_level(export):
    network = Apply(lambda x, head: head(torch.fft.rfft(x).abs().log1p()), nn.Linear(193, models.BINS))
    file = export(network, FRAMES, "int8").files["int8"]
    assert file.converted_share > 0.1 and file.agreements[-1].audio == "quiet"


def test_the_users_module_is_left_as_it_was(export):
    network = Around(nn.Sequential(nn.Dropout(), nn.Linear(32, 32))).train()
    network.head.eval()
    export(network, WAVEFORM)
    assert network.training and network.body[0].training and not network.head.training


def frozen_length(x):
    return x + torch.zeros(int(x.shape[1]), 32)


def branching(x):
    if x.max() > 0:
        return x
    return -3 * x


@pytest.mark.parametrize(
    ("network", "spec", "message"),
    [
        (OnWaveform(), {**WAVEFORM, "hop": 160}, "a frame about every 80 samples"),
        (models.OnFrames(), {**FRAMES, "window": 512}, r"user_models.py:\d+ .*hann_window.*size of tensor a \(512\)"),
        (nn.Linear(1024, 8), WAVEFORM, 'set input = "frames" and window = 1024'),
        (OnWaveform(), PROBABILITIES, 'Set output = "logits"'),
        (OnWaveform(after=torch.sigmoid), WAVEFORM, 'Set output = "probabilities"'),
        (OnWaveform(after=models.as_hertz), WAVEFORM, 'set output = "hertz"'),
        (OnWaveform(), HERTZ, "none of it looks like hertz"),
        (OnWaveform(), {**WAVEFORM, "outputs": ["pitch"]}, "Unknown output"),
        (OnWaveform(after=lambda x: x.mean(1)), WAVEFORM, 'set input = "frames"'),
        (OnWaveform(before=lambda x: x / x.std()), WAVEFORM, r"digital silence, first at test_importing.py.*x / x.std"),
        (OnWaveform(before=lambda x: x + torch.randn_like(x)), WAVEFORM, "whatever is random"),
        (
            Around(Apply(lambda x: x.cummax(-1)[0])),
            WAVEFORM,
            r"test_importing.py:\d+ .*no form of cummax. Use max_pool1d",
        ),
        (
            Around(Apply(lambda x: torch.fft.fft(x).sqrt().real)),
            WAVEFORM,
            r"test_importing.py.*sqrt of a complex.*\.real",
        ),
        (Around(Apply(lambda x: x - x[x > 0].sum())), WAVEFORM, r"test_importing.py.*NonZero.*torch.where"),
        (Around(Apply(frozen_length)), WAVEFORM, r"every length.*int\(x.shape\[1\]\).*without int\(\)"),
        (Around(Apply(branching)), WAVEFORM, r"does not match PyTorch.*if x.max\(\) > 0.*torch.where"),
        (torch.jit.script(nn.Linear(384, 8)), FRAMES, "TorchScript"),
        (OnWaveform(after=lambda x: x * torch.nan), WAVEFORM, "NaN or infinity on plain tones"),
        (OnWaveform(), None, "needs a spec"),
        ("combnet", WAVEFORM, "Add --network"),
        (OnWaveform, WAVEFORM, "an instance of"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) else "",
)
def test_a_refusal_names_the_cause_and_the_remedy(export, tmp_path, network, spec, message):
    with pytest.raises(EdgepitchError, match=message):
        export(network, spec)
    assert not list(tmp_path.glob("out/*"))
