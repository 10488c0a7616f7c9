"""Each lowered function gives what PyTorch's own does, also at a length that it was not traced at."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from torch import fft, nn

from edgepitch import EdgepitchError
from edgepitch.exporting.core.execution import onnx_step
from edgepitch.exporting.importers.user_tracing import trace_module

WINDOW, PHASES = torch.kaiser_window(24), torch.exp(1j * torch.arange(17.0))


def stft(x, **options):
    return torch.stft(x.flatten(), 32, return_complex=True, **{"window": torch.hann_window(32), **options})


def assigned(x):
    spectrum = fft.rfft(x)
    spectrum[:, :2] = 0
    spectrum[:, 5] = spectrum[:, 6] * 2j
    return spectrum


def scattered(x):
    y = 2 * x.view(-1, 4, 8)
    y[..., [1, -2]] = 1
    y[:, torch.tensor([3, 0])] = y[:, :2] + 5
    return y


CASES = {
    "scatter": scattered,
    "stft": stft,
    "short window": lambda x: stft(x, hop_length=5, win_length=24, window=WINDOW, normalized=True, center=False),
    "all bins": lambda x: stft(x, onesided=False, pad_mode="constant").mT,
    "stft of rows": lambda x: x.stft(16, 4, window=torch.blackman_window(16), return_complex=True),
    "padded rfft": lambda x: fft.rfft(x, n=45, norm="ortho"),
    "cut rfft": lambda x: fft.rfft(x.unflatten(1, (8, 4)), n=6, dim=1, norm="forward"),
    "odd irfft": lambda x: fft.irfft(fft.rfft(x) * PHASES, n=33),
    "cepstrum": lambda x: fft.irfft(fft.rfft(x).abs().log()),
    "ifft": lambda x: fft.ifft(fft.fft(x).conj() * x),
    "angle": lambda x: torch.angle(fft.rfft(x)[:, 1:-1]) + torch.atan2(0 * x, x.relu())[:, :15],
    "arithmetic": lambda x: (PHASES / (fft.rfft(x) + 9) - torch.exp(1j * x[:, :17])) ** 2,
    "joining": lambda x: torch.cat((torch.polar(x.abs(), x), torch.view_as_complex(x.view(-1, 16, 2))), dim=1),
    "assignment": assigned,
    "unfold": lambda x: x.flatten().unfold(0, 7, 3).sum() + x.unfold(0, 2, 1),
    "rms norm": lambda x: F.rms_norm(x, (32,), torch.arange(32.0)),
    "diff": lambda x: x.diff(2, dim=0, prepend=x[:1]),
    "plain": lambda x: x.exp2() + torch.expm1(x) + torch.logaddexp(x, 9 * x) + x.hypot(x + 1),
}


@pytest.mark.parametrize("case", CASES)
def test_the_graph_gives_what_pytorch_does(case):
    def step(x):
        result = CASES[case](x)
        return torch.view_as_real(result) if result.is_complex() else result

    example, other = (np.random.default_rng(rows).normal(size=(rows, 32)).astype(np.float32) for rows in (5, 8))
    (found,) = onnx_step(trace_module(nn.Identity(), step, {"audio": example}, 0).model)([other])
    np.testing.assert_allclose(found, step(torch.tensor(other)), atol=1e-4, rtol=1e-4)


def test_a_refusal_names_the_line_and_prints_nothing(capfd):
    for step, name in ((lambda x: fft.fft2(x).abs(), "fft2"), (lambda x: x.cummin(0)[0], "cummin")):
        with pytest.raises(EdgepitchError, match=rf"test_user_tracing.py:\d+ .*no form of \w*{name}"):
            trace_module(nn.Identity(), step, {"audio": np.ones((4, 4), np.float32)}, 0)
    assert capfd.readouterr().out == ""
