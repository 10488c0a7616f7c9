"""Networks as users write them: plain PyTorch, with no thought of export."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import nn

RATE, HOP, WINDOW = 8000, 80, 384
BINS, FIRST_HZ, CENTS = 120, 80.0, 35.0
WAVEFORM = {
    "sample_rate": RATE,
    "hop": HOP,
    "input": "waveform",
    "output": "logits",
    "first_hz": FIRST_HZ,
    "cents": CENTS,
}
FRAMES = {**WAVEFORM, "input": "frames", "window": WINDOW}
HERTZ = {"sample_rate": RATE, "hop": HOP, "input": "waveform", "output": "hertz"}
CENTRES = FIRST_HZ * 2 ** (np.arange(BINS) * CENTS / 1200)


def harmonic_templates(centres, n_fft, rate):
    """Tracks pitch with no training: each bin's template has a lobe at each harmonic, and a trough between them."""
    ratios = np.fft.rfftfreq(n_fft, 1 / rate) / centres[:, None]
    templates = np.cos(2 * np.pi * ratios) / np.sqrt(ratios + 1) * ((ratios > 0.25) & (ratios < 7.75))
    layer = nn.Linear(*templates.T.shape).requires_grad_(False)
    layer.weight.copy_(torch.tensor(24 * templates / np.linalg.norm(templates, axis=1, keepdims=True)))
    layer.bias.fill_(-7)
    return layer


class Harmonics(nn.Module):
    def __init__(self):
        super().__init__()
        self.templates = harmonic_templates(CENTRES, 512, RATE)

    def forward(self, magnitudes):
        return self.templates(F.normalize((magnitudes + 1e-6).sqrt(), dim=-1))


class OnFrames(nn.Module):
    def __init__(self):
        super().__init__()
        self.harmonics = Harmonics()

    def forward(self, frames):
        return self.harmonics(torch.fft.rfft(frames * torch.hann_window(WINDOW), 512).abs())


class OnWaveform(nn.Module):
    """``before`` changes the audio, and ``after`` the logits."""

    def __init__(self, before=lambda audio: audio, after=lambda logits: logits, **stft):
        super().__init__()
        self.harmonics, self.before, self.after, self.stft = Harmonics(), before, after, stft
        self.register_buffer("window", torch.hann_window(WINDOW))

    def forward(self, audio):
        spectrum = torch.stft(self.before(audio), 512, HOP, WINDOW, self.window, return_complex=True, **self.stft)
        return self.after(self.harmonics(spectrum.abs().transpose(1, 2)))


def as_hertz(logits):
    near = (logits.argmax(-1, keepdim=True) + torch.arange(-2, 3)).clamp(0, BINS - 1)
    position = (logits.gather(-1, near).softmax(-1) * near).sum(-1)
    return FIRST_HZ * 2 ** (position * CENTS / 1200), logits.amax(-1).sigmoid()


class LogMel(nn.Module):
    def __init__(self, bands=32):
        super().__init__()
        self.register_buffer(
            "filters", (1 - (torch.linspace(0, bands, 65) - torch.arange(bands)[:, None]).abs()).relu()
        )

    def forward(self, audio):
        power = torch.stft(audio, 128, HOP, window=torch.hamming_window(128), return_complex=True).abs() ** 2
        return (self.filters @ power).clamp(min=1e-5).log() / 8


class Around(nn.Module):
    """A log-mel spectrogram, then a ``body`` from ``[1, frames, 32]`` to the same, then a dense head."""

    def __init__(self, body):
        super().__init__()
        self.mel, self.body, self.head = LogMel(), body, nn.Linear(32, BINS)

    def forward(self, audio):
        result = self.body(self.mel(audio).transpose(1, 2))
        return self.head(result[0] if isinstance(result, tuple) else result)


class Apply(nn.Module):
    def __init__(self, function, *modules):
        super().__init__()
        self.function, self.parts = function, nn.ModuleList(modules)

    def forward(self, x):
        return self.function(x, *self.parts)


def along_time(*layers):
    return Apply(lambda x, layers: layers(x.transpose(1, 2)).transpose(1, 2), nn.Sequential(*layers))


class Conformer(nn.Module):
    def __init__(self):
        super().__init__()
        self.feed = nn.Sequential(nn.LayerNorm(32), nn.Linear(32, 64), nn.SiLU(), nn.Dropout(), nn.Linear(64, 32))
        self.attention = nn.MultiheadAttention(32, 4, batch_first=True)
        self.convolution = along_time(
            *(nn.Conv1d(32, 64, 1), nn.GLU(1), nn.Conv1d(32, 32, 7, padding="same", groups=32)),
            *(nn.GroupNorm(4, 32), nn.Mish(), nn.Conv1d(32, 32, 1)),
        )

    def forward(self, x):
        x = x + self.feed(x) / 2
        x = x + self.attention(x, x, x, need_weights=False)[0]
        return x + self.convolution(x)


def causal_attention(x, project):
    queries, keys, values = project(x).unflatten(-1, (3, 2, 16)).permute(2, 0, 3, 1, 4)
    future = torch.ones(x.shape[1], x.shape[1], dtype=torch.bool).triu(1)
    weights = torch.einsum("...qd,...kd->...qk", queries, keys).masked_fill(future, -torch.inf).softmax(-1)
    return torch.einsum("bhqk,bhkd->bqhd", weights, values).flatten(2)


def fused_attention(x, project):
    queries, keys, values = project(x)[:, None].chunk(3, -1)
    return F.scaled_dot_product_attention(queries, keys, values, is_causal=True)[:, 0]


def assigning(x, dense):
    y = dense(x)
    y[..., :4] = 0
    y[:, 1:, 8:16] = x[:, :-1, :8]
    y[..., 20:] *= 2
    y[y > 1] = 1
    return torch.nan_to_num(y).scatter(2, torch.full_like(y[..., :1], 5, dtype=torch.long), 0.5)


def autocorrelating(x, dense):
    spectrum = torch.fft.rfft(dense(x), 64)
    return torch.fft.irfft(spectrum * spectrum.conj())[..., :32] / 8


def packed(x, lstm, dense):
    lengths = torch.ones(x.shape[0], dtype=torch.long) * x.shape[1]
    sequence = nn.utils.rnn.pack_padded_sequence(x, lengths, batch_first=True, enforce_sorted=False)
    return dense(nn.utils.rnn.pad_packed_sequence(lstm(sequence)[0], batch_first=True)[0])


def strided_frames(x, dense):
    flat = F.pad(x.flatten(), (64, 0))
    return dense(flat.as_strided((1 + (flat.shape[0] - 96) // 32, 96), (32, 1)))[None]


class Residual(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.path = nn.Sequential(
            *(nn.Conv2d(inputs, outputs, 3, padding=1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()),
            *(nn.Conv2d(outputs, outputs, 3, padding=1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU()),
        )
        self.shortcut = nn.Identity() if inputs == outputs else nn.Conv2d(inputs, outputs, 1)

    def forward(self, x):
        return self.path(x) + self.shortcut(x)


class UNetGru(nn.Module):
    """The shape of RMVPE: a residual U-Net over a log-mel spectrogram, a bidirectional GRU, and sigmoids."""

    def __init__(self, depth=5, width=4, pads=True):
        super().__init__()
        widths, self.stride, self.pads = [width + 2 * level for level in range(depth + 1)], 2**depth, pads
        self.mel, self.norm, self.middle = LogMel(), nn.BatchNorm2d(1), Residual(*widths[-2:])
        self.down = nn.ModuleList(map(Residual, [1, *widths], widths[:-1]))
        self.up = nn.ModuleList(
            nn.Sequential(nn.ConvTranspose2d(wide, narrow, 3, 2, 1, 1, bias=False), nn.BatchNorm2d(narrow), nn.ReLU())
            for wide, narrow in zip(widths[:0:-1], widths[-2::-1])
        )
        self.join = nn.ModuleList(Residual(2 * narrow, narrow) for narrow in widths[-2::-1])
        self.out, self.gru = nn.Conv2d(width, 3, 3, padding=1), nn.GRU(96, 16, batch_first=True, bidirectional=True)
        self.head = nn.Sequential(nn.Linear(32, BINS), nn.Dropout(0.25), nn.Sigmoid())
        for layer in self.up.modules():  # so that the deepest level has a say, as it has after training
            if isinstance(layer, nn.ConvTranspose2d):
                layer.weight.data *= 8

    def forward(self, audio):
        mel, skips = self.mel(audio), []
        frames = mel.shape[-1]
        if self.pads:
            mel = F.pad(mel, (0, self.stride * ((frames - 1) // self.stride + 1) - frames))
        x = self.norm(mel.transpose(1, 2)[:, None])
        for block in self.down:
            skips.append(block(x))
            x = F.avg_pool2d(skips[-1], 2)
        x = self.middle(x)
        for up, join in zip(self.up, self.join):
            x = join(torch.cat((up(x), skips.pop()), 1))
        return self.head(self.gru(self.out(x).transpose(1, 2).flatten(2))[0])[:, :frames]


#: What people write inside their models, each from ``[1, frames, 32]`` to the same.
BODIES = {
    "gru": lambda: nn.GRU(32, 32, batch_first=True),
    "bidirectional": lambda: Apply(
        lambda x, gru, lstm: lstm(gru(x)[0]),
        nn.GRU(32, 16, 2, batch_first=True, bidirectional=True),
        nn.LSTM(32, 16, batch_first=True, bidirectional=True),
    ),
    "transformer": lambda: nn.TransformerEncoder(
        nn.TransformerEncoderLayer(32, 4, 64, activation="gelu", batch_first=True), 2
    ),
    "conformer": Conformer,
    "rms norm": lambda: nn.Sequential(nn.Linear(32, 32), nn.RMSNorm(32), nn.GELU("tanh")),
    "einsum": lambda: Apply(causal_attention, nn.Linear(32, 96)),
    "fused attention": lambda: Apply(fused_attention, nn.Linear(32, 96)),
    "assignment": lambda: Apply(assigning, nn.Linear(32, 32)),
    "reflect padding": lambda: along_time(
        nn.ReflectionPad1d(3), nn.Conv1d(32, 32, 9, padding=1, padding_mode="replicate")
    ),
    "dilated, with the same padding": lambda: along_time(nn.Conv1d(32, 32, 4, padding="same", dilation=3)),
    "packed": lambda: Apply(packed, nn.LSTM(32, 16, batch_first=True, bidirectional=True), nn.Linear(32, 32)),
    "as_strided": lambda: Apply(strided_frames, nn.Linear(96, 32)),
    "inverse fft": lambda: Apply(autocorrelating, nn.Linear(32, 32)),
}
