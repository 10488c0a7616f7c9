"""PESTO, with the weights in its authors' package: pip install pesto-pitch"""

import pesto
from torch import nn


class Pesto(nn.Module):
    def __init__(self):
        super().__init__()
        self.pesto = pesto.load_model("mir-1k_g7", step_size=10.0, sampling_rate=16000)

    def forward(self, audio):
        _, confidence, _, activations = self.pesto(audio)
        return activations, confidence
