"""PyTorch functions that have no ONNX form which TensorRT reads, written with those that have.

While a user's module is traced, a call of a function in ``LOWERINGS`` runs its replacement. Each replacement has its
original's signature.
"""

from __future__ import annotations

import functools
import math
from typing import Any, Callable, Sequence

import numpy as np
import torch
import torch.nn.functional as functional
from torch import Tensor

from edgepitch.exporting.core.fourier import dft_matrix, stft_kernels
from edgepitch.exporting.importers.complex_pair import ComplexPair, NotLoweredError, arctan2, is_complex

#: The matrix of a transform this long takes 512 MiB.
LONGEST_TRANSFORM = 8192


def _stft(
    input: Tensor,
    n_fft: int,
    hop_length: int | None = None,
    win_length: int | None = None,
    window: Tensor | None = None,
    center: bool = True,
    pad_mode: str = "reflect",
    normalized: bool = False,
    onesided: bool | None = None,
    return_complex: bool | None = None,
    align_to_window: bool | None = None,
) -> ComplexPair | Tensor:
    if is_complex(input) or align_to_window:
        raise NotLoweredError("stft of a complex signal, or with align_to_window")
    size = _transform_size(n_fft)
    taper = np.ones(int(win_length or size)) if window is None else window.detach().numpy()
    before = (size - len(taper)) // 2
    taper = np.pad(taper, (before, size - len(taper) - before)) * size ** (-0.5 * normalized)
    bins = size if onesided is False else size // 2 + 1
    signal = input.float().unsqueeze(-2) if input.dim() == 2 else input.float()[None, None]
    if center:
        signal = functional.pad(signal, (size // 2, size // 2), pad_mode)
    both = functional.conv1d(signal, torch.tensor(stft_kernels(taper, bins)), stride=int(hop_length or size // 4))
    both = both if input.dim() == 2 else both[0]
    spectrum = ComplexPair(both[..., :bins, :], both[..., bins:, :])
    return spectrum if return_complex else spectrum.view_as_real()


def _fft(
    input: Any, n: int | None = None, dim: int = -1, norm: str | None = None, *, half: bool, inverse: bool = False
) -> ComplexPair:
    size = _transform_size(input.shape[dim] if n is None else n)
    bins, used = size // 2 + 1 if half else size, min(size, int(input.shape[dim]))
    matrix = torch.tensor(dft_matrix(size, bins)[:used] * _scale(size, norm, inverse))

    def transformed(part: Tensor) -> ComplexPair:
        both = _last(part, dim)[..., :used].float() @ matrix
        spectrum = ComplexPair(_last(both[..., :bins], dim), _last(both[..., bins:], dim))
        return spectrum.conj() if inverse else spectrum

    if not is_complex(input):
        return transformed(input)
    pair = ComplexPair.of(input)
    of_real, of_imag = transformed(pair.real), transformed(pair.imag)
    return ComplexPair(of_real.real - of_imag.imag, of_real.imag + of_imag.real)


def _irfft(input: Any, n: int | None = None, dim: int = -1, norm: str | None = None) -> Tensor:
    size = _transform_size(2 * (int(input.shape[dim]) - 1) if n is None else n)
    bins = min(int(input.shape[dim]), size // 2 + 1)
    mirrored = np.where((np.arange(bins) == 0) | (2 * np.arange(bins) == size), 1, 2).astype(np.float32)
    cosines, sines = np.split(dft_matrix(size, bins) * np.tile(mirrored, 2) * _scale(size, norm, True), 2, axis=1)
    terms = zip((input.real, input.imag), (cosines, sines)) if is_complex(input) else [(input, cosines)]
    first, *rest = (_last(part, dim)[..., :bins] @ torch.tensor(matrix.T) for part, matrix in terms)
    return _last(sum(rest, first), dim)


def _transform_size(size: Any) -> int:
    if int(size) > LONGEST_TRANSFORM:
        raise NotLoweredError(f"a Fourier transform of {int(size)} points, where the most is {LONGEST_TRANSFORM}")
    return int(size)


def _scale(size: int, norm: str | None, inverse: bool) -> np.float32:
    return np.float32(size**-0.5 if norm == "ortho" else 1 / size if inverse != (norm == "forward") else 1)


def _last(tensor: Tensor, dim: int) -> Tensor:
    """With ``dim`` and the last axis swapped."""
    return tensor if dim % tensor.dim() == tensor.dim() - 1 else tensor.transpose(dim, -1)


def _unfold(input: Tensor, dimension: int, size: int, step: int) -> Tensor:
    axis = dimension % input.dim()
    positions = torch.arange(0, input.shape[axis] - size + 1, step)[:, None] + torch.arange(int(size))
    index: Any = (*[slice(None)] * axis, positions)
    windows = input[index]
    return windows if axis == input.dim() - 1 else windows.movedim(axis + 1, input.dim())


def _as_strided(input: Tensor, size: Sequence[int], stride: Sequence[int], storage_offset: int | None = None) -> Tensor:
    """For a tensor whose values lie in order, as the samples do."""
    if not input.is_contiguous():
        raise NotLoweredError("as_strided of a tensor that is not contiguous")
    positions: Any = 0 if storage_offset is None else storage_offset - input.storage_offset()
    kept = [axis for axis, length in enumerate(size) if axis or len(size) < 3 or int(length) > 1]
    for axis in kept:
        positions = torch.as_tensor(positions)[..., None] + torch.arange(size[axis]) * int(stride[axis])
    return input.reshape(-1)[positions][(None,) * (len(size) - len(kept))]


def _convolution(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """ONNX Runtime cannot work out the padding "same" for a dilated kernel."""

    def padded(
        input: Tensor,
        weight: Tensor,
        bias: Any = None,
        stride: Any = 1,
        padding: Any = 0,
        dilation: Any = 1,
        groups: int = 1,
    ) -> Tensor:
        if padding == "same":
            spans = np.multiply(dilation, [int(size) - 1 for size in weight.shape[2:]]).tolist()
            input = functional.pad(input, [side for span in spans[::-1] for side in (span // 2, span - span // 2)])
        return function(input, weight, bias, stride, 0 if isinstance(padding, str) else padding, dilation, groups)

    return padded


def _rms_norm(
    input: Tensor, normalized_shape: Sequence[int], weight: Tensor | None = None, eps: float | None = None
) -> Tensor:
    power = input.pow(2).mean(list(range(-len(normalized_shape), 0)), keepdim=True)
    scaled = input / (power + (torch.finfo(input.dtype).eps if eps is None else eps)).sqrt()
    return scaled if weight is None else scaled * weight


def _diff(
    input: Tensor, n: int = 1, dim: int = -1, prepend: Tensor | None = None, append: Tensor | None = None
) -> Tensor:
    values = _last(torch.cat([part for part in (prepend, input, append) if part is not None], dim), dim)
    for _ in range(n):
        values = values[..., 1:] - values[..., :-1]
    return _last(values, dim)


def _unflatten(input: Tensor, dim: int, sizes: Sequence[int]) -> Tensor:
    """After PyTorch's own form of this, the exporter takes every size for a constant."""
    axis = dim % input.dim()
    return input.reshape(*input.shape[:axis], *sizes, *input.shape[axis + 1 :])


def _assign(input: Tensor, index: Any, value: Any) -> None:
    """The exporter broadcasts wrongly in ``x[..., [1, 5]] = value``, which is a plain scatter."""
    parts = list(index) if isinstance(index, tuple) else []
    chosen = [
        at for at, part in enumerate(parts) if not (part is ... or (isinstance(part, slice) and part == slice(None)))
    ]
    positions = (
        torch.as_tensor(parts[chosen[0]]) if len(chosen) == 1 and isinstance(parts[chosen[0]], (list, Tensor)) else None
    )
    if positions is None or positions.dim() != 1 or positions.dtype != torch.long:
        input[index] = value
        return
    from_end = any(part is ... for part in parts[: chosen[0]])
    axis = input.dim() - len(parts) + chosen[0] if from_end else chosen[0]
    shape = (*input.shape[:axis], positions.shape[0], *input.shape[axis + 1 :])
    positions = torch.where(positions < 0, positions + input.shape[axis], positions).view(
        -1, *[1] * (input.dim() - axis - 1)
    )
    input.scatter_(axis, positions.expand(shape), torch.as_tensor(value, dtype=input.dtype).expand(shape))


def _attention(query: Tensor, key: Tensor, value: Tensor, *args: Any, **kwargs: Any) -> Any:
    """Given one tensor three times, it would project them together and unflatten the result."""
    return functional.multi_head_attention_forward(query, key.clone(), value.clone(), *args, **kwargs)


def _constant(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """For a function of sizes alone, whose result the graph can simply store."""

    def stored(*args: Any, **kwargs: Any) -> Tensor:
        return torch.tensor(function(*args, **kwargs).numpy())

    return stored


_CONSTANTS = (
    *(torch.hann_window, torch.hamming_window, torch.blackman_window, torch.bartlett_window, torch.kaiser_window),
    *(torch.fft.rfftfreq, torch.fft.fftfreq, torch.logspace),
)

#: By the name that both ``torch`` and ``Tensor`` have.
_ALSO_METHODS: dict[str, Callable[..., Any]] = {
    "as_strided": _as_strided,
    "atan2": arctan2,
    "diff": _diff,
    "exp2": lambda input: (input * math.log(2)).exp(),
    "expm1": lambda input: input.exp() - 1,
    "hypot": lambda input, other: ComplexPair(input, other).abs(),
    "logaddexp": lambda input, other: torch.maximum(input, other) + functional.softplus(-(input - other).abs()),
    "stft": _stft,
    "unflatten": _unflatten,
}

LOWERINGS: dict[Any, Callable[..., Any]] = {
    torch.fft.rfft: functools.partial(_fft, half=True),
    torch.fft.fft: functools.partial(_fft, half=False),
    torch.fft.ifft: functools.partial(_fft, half=False, inverse=True),
    torch.fft.irfft: _irfft,
    **{function: _convolution(function) for function in (torch.conv1d, torch.conv2d)},
    torch.complex: ComplexPair,
    torch.polar: lambda abs, angle: ComplexPair(abs * angle.cos(), abs * angle.sin()),
    torch.view_as_complex: lambda input: ComplexPair(input[..., 0], input[..., 1]),
    Tensor.mT.__get__: lambda input: input.transpose(-2, -1),  # type: ignore[attr-defined]
    Tensor.__setitem__: _assign,
    Tensor.unfold: _unfold,
    functional.multi_head_attention_forward: _attention,
    functional.rms_norm: _rms_norm,
    torch.rms_norm: _rms_norm,
    **{getattr(owner, name): lowering for name, lowering in _ALSO_METHODS.items() for owner in (torch, Tensor)},
    **{function: _constant(function) for function in _CONSTANTS},
}
