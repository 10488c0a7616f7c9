"""The layers of ``native/python/gradients.c``, as functions that PyTorch can differentiate.

Maps are ``[clips, frames, positions, channels]``. A map's gradient is overwritten on its way back, which saves a copy
at each layer. So a map may feed only one layer, and ``strongest`` passes its own on.
"""

from __future__ import annotations

import ctypes
import math
from typing import Any, NamedTuple, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from edgepitch.backends.native.library import library

#: The last side of each output must be a multiple of this.
LANES = 8

# Takes a convolution's three taps to Winograd's six points.
_TO_WINOGRAD = torch.tensor([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]]) / 24
_SIZE, _POINTER = ctypes.c_size_t, ctypes.c_void_p


class Term(NamedTuple):
    """A stretch of a product's inner dimension. Value i of row r is at ``offset + r * stride + i * step``."""

    offset: int
    stride: int
    depth: int
    step: int = 1


class Layer(ctypes.Structure):
    """``layer`` of native/src/model.h."""

    _fields_ = (
        *(("terms", _POINTER), ("term_count", _SIZE), ("weights", _POINTER), ("columns", _SIZE)),
        *(("bias", _POINTER), ("bias_stride", _SIZE), ("output", _SIZE), ("output_stride", _SIZE)),
        ("rectified", ctypes.c_bool),
    )

    def __init__(self, terms: Sequence[Term], weights: Tensor, bias: Tensor | None = None, **others: int) -> None:
        places, weights = torch.tensor(terms), weights.contiguous()
        columns = weights.shape[1]
        super().__init__(places.data_ptr(), len(terms), weights.data_ptr(), columns, output_stride=columns)
        if bias is not None:
            bias = bias.contiguous()
            self.bias, self.bias_stride = bias.data_ptr(), columns * (bias.ndim - 1)
        for name, value in others.items():
            setattr(self, name, value)
        self._alive = places, weights, bias


def _call(name: str, *arguments: Any) -> None:
    """A tensor stands for its memory, and a tuple for a struct of sizes."""

    def converted(argument: Any) -> Any:
        if isinstance(argument, Tensor):
            assert argument.is_contiguous() and argument.element_size() == 4
            return _POINTER(argument.data_ptr())
        return _sizes(argument) if isinstance(argument, tuple) else argument

    getattr(library(), name)(*map(converted, arguments))


def _sizes(values: Sequence[int]) -> Any:
    return (_SIZE * len(values))(*values)


def apply_layers(layers: Sequence[Layer], x: Tensor, rows: int, width: int) -> Tensor:
    """``rows`` rows of ``width`` outputs for each of ``x``'s first axis. It has no gradient."""
    y = x.new_empty(len(x), rows, width)
    _call("ep_dense", (Layer * len(layers))(*layers), _SIZE(len(layers)), (len(x), x.stride(0), rows), x, y)
    return y


def weights_gradient(layer: Layer, x: Tensor, d_y: Tensor, depth: int) -> Tensor:
    """Of ``apply_layers`` with one layer."""
    d_weights = x.new_zeros(depth, layer.columns)
    _call("ep_dense_gradient", ctypes.byref(layer), (len(x), x.stride(0), d_y.shape[1]), x, d_y, d_weights)
    return d_weights


def _grouped(x: Tensor) -> Tensor:
    """Rows in groups that suit the cache."""
    rows = x.numel() // x.shape[-1]
    return x.reshape(-1, max(size for size in range(1, 129) if rows % size == 0), x.shape[-1]).contiguous()


def _layer(weights: Tensor, bias: Tensor | None = None) -> Layer:
    spare = (0, -weights.shape[1] % LANES)
    terms = [Term(0, len(weights), len(weights))]
    return Layer(terms, functional.pad(weights, spare), None if bias is None else functional.pad(bias, spare))


def _product(x: Tensor, layer: Layer) -> Tensor:
    rows = _grouped(x)
    return apply_layers([layer], rows, rows.shape[1], layer.columns).view(*x.shape[:-1], -1)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, weights: Tensor, bias: Tensor) -> Tensor:
        context.save_for_backward(x, weights)
        return _product(x, _layer(weights, bias))

    @staticmethod
    def backward(context: Any, d_y: Tensor) -> tuple[Tensor, ...]:
        x, weights = context.saved_tensors
        d_y = d_y.contiguous()
        d_weights = weights_gradient(_layer(weights), _grouped(x), _grouped(d_y), len(weights))
        d_bias = _grouped(d_y).flatten(1).sum(0).view(-1, d_y.shape[-1]).sum(0)  # one narrow sum is slower
        return _product(d_y, _layer(weights.T))[..., : len(weights)], d_weights, d_bias


def linear(x: Tensor, weights: Tensor, bias: Tensor) -> Tensor:
    """As ``functional.linear``, followed by zeros up to a multiple of ``LANES``."""
    spare = (0, -len(weights) % LANES)
    return _Linear.apply(x, functional.pad(weights.T, spare), functional.pad(bias, spare))


class _Block(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, kernel: Tensor, bias: Tensor, delay: int, spread: int) -> Tensor:
        y, context.shape = torch.empty_like(x), (*x.shape, delay, spread)
        points = torch.einsum("pk,oitk->ptio", _TO_WINOGRAD, kernel).contiguous()
        _call("ep_block", context.shape, x, points, bias, y, _room(context.shape))
        context.save_for_backward(x, y, kernel)
        return y

    @staticmethod
    def backward(context: Any, d_y: Tensor) -> tuple[Tensor | None, ...]:
        x, y, kernel = context.saved_tensors
        mirrored = torch.einsum("pk,oitk->ptoi", _TO_WINOGRAD, kernel.flip(2, 3)).contiguous()
        d_x, d_points, d_bias = d_y.contiguous(), torch.zeros_like(mirrored), x.new_zeros(len(kernel))
        _call("ep_block_gradient", context.shape, x, y, mirrored, d_x, d_points, d_bias, _room(context.shape))
        return d_x, torch.einsum("pk,ptio->oitk", _TO_WINOGRAD, d_points), d_bias, None, None


def _room(shape: Sequence[int]) -> Tensor:
    return torch.zeros(library().ep_block_room(_sizes(shape)))


class _Lstm(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, sums: Tensor, weights: Tensor, first: Tensor) -> tuple[Tensor, Tensor]:
        gates, context.shape = sums.clone(), (*sums.shape[:2], weights.shape[1])
        states = sums.new_empty(2, 1 + len(sums), *first.shape[-2:])
        states[:, :1] = first
        hidden, cells = states
        _call("ep_lstm", context.shape, weights.T.contiguous(), gates, hidden, cells)
        context.save_for_backward(weights, gates, states)
        return hidden[1:], cells[-1:]

    @staticmethod
    def backward(context: Any, d_outputs: Tensor, d_cell: Tensor) -> tuple[Tensor | None, ...]:
        weights, gates, (hidden, cells) = context.saved_tensors
        d_hidden = functional.pad(d_outputs, (0, 0, 0, 0, 1, 0)).contiguous()
        _call("ep_lstm_gradient", context.shape, weights, gates, cells, d_hidden, d_cell.clone())
        d_weights = weights_gradient(_layer(weights.T), _grouped(hidden[:-1]), _grouped(gates), weights.shape[1])
        return gates, d_weights.T, None


class _Reweight(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, *factors: Tensor) -> Tensor:
        y, factors = torch.empty_like(x), tuple(factor.contiguous() for factor in factors)
        _call("ep_reweight", _map_shape(x), x, *factors, y)
        context.save_for_backward(x, *factors)
        return y

    @staticmethod
    def backward(context: Any, d_y: Tensor) -> tuple[Tensor, ...]:
        x, *factors = context.saved_tensors
        gradients = d_y.contiguous(), *map(torch.zeros_like, factors)
        _call("ep_reweight_gradient", _map_shape(x), x, *factors, *gradients)
        return gradients


class _Strongest(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, salient: int) -> tuple[Tensor, ...]:
        most = x.new_empty(*x.shape[:2], x.shape[-1])
        context.where = torch.empty_like(most, dtype=torch.int32)
        _call("ep_strongest", _map_shape(x), x, most, context.where)
        return x.view_as(x), most, x[..., :salient].transpose(2, 3).contiguous()

    @staticmethod
    def backward(context: Any, d_x: Tensor, d_most: Tensor, d_salience: Tensor) -> tuple[Tensor, None]:
        d_x[..., : d_salience.shape[2]] += d_salience.transpose(2, 3)
        return d_x.scatter_add_(2, context.where.long().unsqueeze(2), d_most.unsqueeze(2)), None


def _map_shape(x: Tensor) -> tuple[int, ...]:
    return (math.prod(x.shape[:2]), *x.shape[2:])


#: (map, kernel, bias, delay, spread) to the map after a ``CausalBlock``.
block = _Block.apply
#: (the inputs' share of the gates, recurrent weights, first states) to every hidden state and the last cell state.
lstm = _Lstm.apply
#: (map, scale, shift, gain) to the map that the memory leaves.
reweight = _Reweight.apply
#: (map, count) to the same map, each channel's maximum, and that many channels as ``[..., count, positions]``.
strongest = _Strongest.apply
