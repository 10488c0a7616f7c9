"""A convolution with a long kernel, which a CPU trains several times faster by other routes than its own."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

_FEW_POSITIONS = 8


class LongConvolution(nn.Conv1d):
    """Unpadded. Outside training on a CPU it is exactly ``nn.Conv1d``."""

    def __init__(self, inputs: int, outputs: int, kernel: int, stride: int = 1) -> None:
        super().__init__(inputs, outputs, kernel, stride)

    def forward(self, x: Tensor) -> Tensor:
        if not (self.training and x.is_cpu and self.in_channels > 1 and self.stride == (1,)):
            return super().forward(x)
        (kernel,) = self.kernel_size
        positions = x.shape[-1] - kernel + 1
        if positions <= _FEW_POSITIONS:
            return F.linear(x.unfold(2, kernel, 1).transpose(1, 2).flatten(2), self.weight.flatten(1), self.bias).mT
        assert self.bias is not None
        return _Correlation.apply(x.float(), self.weight)[..., :positions] + self.bias[:, None]


class _Correlation(torch.autograd.Function):
    """Circular cross-correlation through the FFT. By hand, since autograd would go back through complex FFTs."""

    @staticmethod
    def forward(context: Any, x: Tensor, weight: Tensor) -> Tensor:
        size = _fft_size(x.shape[-1])
        spectra, filters = _to_bins(x, size), _to_bins(weight, size).conj_physical_()
        context.save_for_backward(spectra, filters)
        context.lengths = x.shape[-1], weight.shape[-1]
        return _from_bins(spectra @ filters.mT, size)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        spectra, filters = context.saved_tensors
        length, kernel = context.lengths
        size = gradient.shape[-1]
        errors = _to_bins(gradient, size)
        return _from_bins(errors @ filters.conj(), size)[..., :length], _from_bins(errors.mH @ spectra, size)[
            ..., :kernel
        ]


def _fft_size(length: int) -> int:
    """The least size of the form 2ⁿ, 3·2ⁿ or 5·2ⁿ that holds this length."""
    return min(factor << (-(-length // factor) - 1).bit_length() for factor in (2, 6, 10))


def _to_bins(x: Tensor, size: int) -> Tensor:
    """``[a, b, time]`` to ``[bins, a, b]``, so that each bin is one matrix product."""
    return torch.fft.rfft(x, size).flatten(0, 1).T.contiguous().unflatten(1, x.shape[:2])


def _from_bins(spectra: Tensor, size: int) -> Tensor:
    return torch.fft.irfft(spectra.flatten(1).T.contiguous(), size).unflatten(0, spectra.shape[1:])
