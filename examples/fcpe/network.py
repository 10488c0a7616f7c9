"""FCPE, with the weights in its authors' package: pip install torchfcpe"""

import torchfcpe
from torch import nn


class Fcpe(nn.Module):
    def __init__(self):
        super().__init__()
        self.fcpe = torchfcpe.spawn_bundled_infer_model("cpu")

    def forward(self, audio):
        return self.fcpe.model(self.fcpe.wav2mel(audio[..., None], 16000))
