"""A small causal pitch network, written with no thought of export."""

import torch
from torch import nn

RATE, HOP, BINS, FIRST_HZ, CENTS = 16000, 160, 200, 60.0, 25.0


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("window", torch.hann_window(768))
        self.convolution = nn.Conv1d(192, 128, 2)
        self.gru = nn.GRU(128, 128, batch_first=True)
        self.head = nn.Linear(128, BINS)
        nn.init.constant_(self.head.bias, -4)

    def forward(self, audio):  # [clips, samples] to [clips, frames, BINS]
        spectrum = torch.stft(audio, 768, HOP, window=self.window, pad_mode="constant", return_complex=True)
        roots = 10 * nn.functional.normalize((spectrum.abs()[:, :192] + 1e-4).sqrt(), dim=1)
        x = self.convolution(nn.functional.pad(roots, (1, 0))).relu().transpose(1, 2)
        return self.head(x + self.gru(x)[0])
