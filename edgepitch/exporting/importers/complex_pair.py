"""Complex tensors as pairs of real ones, since neither ONNX nor TensorRT has a complex type."""

from __future__ import annotations

from typing import Any, Callable

import torch
from torch import Tensor

#: What acts alike on both parts.
_PARTWISE = frozenset(
    """
    __getitem__ __neg__ clone contiguous cpu cumsum detach expand flatten flip index_select mean movedim narrow permute
    reshape roll squeeze sum swapaxes t transpose unflatten unsqueeze view
    """.split()  # noqa: SIM905
)
_DESCRIBING = frozenset({"shape", "size", "dim", "ndim", "device", "numel"})
_SYNONYMS = {
    "absolute": "abs",
    "conj_physical": "conj",
    "multiply": "mul",
    "true_divide": "div",
    "linalg_matmul": "matmul",
}


class NotLoweredError(Exception):
    """The operation named has no real form here."""


class ComplexPair:
    """Stands in for a complex tensor while a model is traced, and offers what spectra are usually put through."""

    dtype = torch.complex64

    def __init__(self, real: Tensor, imag: Tensor) -> None:
        self.real, self.imag = real, imag

    @classmethod
    def of(cls, value: Any) -> ComplexPair:
        """A pair, a tensor or a number, as a pair. A true complex tensor can only be a constant of the model."""
        if isinstance(value, ComplexPair):
            return value
        if isinstance(value, Tensor) and not value.is_complex():
            return cls(value, torch.zeros_like(value))
        with torch._C.DisableTorchFunction():  # or else reading a complex tensor would lead back here
            stored = value.detach().resolve_conj().numpy() if isinstance(value, Tensor) else value
        return cls(*(torch.tensor(part, dtype=torch.float32) for part in (stored.real, stored.imag)))

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: tuple = (), kwargs: dict | None = None) -> Any:
        name, kwargs = function.__name__, kwargs or {}
        first, *rest = args
        if name in ("cat", "concat", "stack"):
            pairs = list(map(cls.of, first))
            return cls(
                *(function([getattr(pair, part) for pair in pairs], *rest, **kwargs) for part in ("real", "imag"))
            )
        if name in ("real", "imag"):
            return getattr(first, name)
        return getattr(cls.of(first), _SYNONYMS.get(name, name))(*rest, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name in _DESCRIBING:
            return getattr(self.real, name)
        if name in ("T", "mT"):
            return self._each(lambda part: getattr(part, name))
        if name in _PARTWISE:
            return lambda *args, **kwargs: self._each(lambda part: getattr(part, name)(*args, **kwargs))
        if name.startswith("__"):
            raise AttributeError(name)
        raise NotLoweredError(f"{name} of a complex tensor")

    def abs(self) -> Tensor:
        return (self.real * self.real + self.imag * self.imag).sqrt()

    def angle(self) -> Tensor:
        return arctan2(self.imag, self.real)

    def conj(self) -> ComplexPair:
        return ComplexPair(self.real, -self.imag)

    def is_complex(self) -> bool:
        return True

    def view_as_real(self) -> Tensor:
        return torch.stack((self.real, self.imag), -1)

    def add(self, other: Any) -> ComplexPair:
        other = self.of(other)
        return ComplexPair(self.real + other.real, self.imag + other.imag)

    def sub(self, other: Any) -> ComplexPair:
        return self.add(-other)

    def mul(self, other: Any) -> ComplexPair:
        return self._product(other, torch.mul)

    def matmul(self, other: Any) -> ComplexPair:
        return self._product(other, torch.matmul)

    def div(self, other: Any) -> ComplexPair:
        if not is_complex(other):
            return self._each(lambda part: part / other)
        other = self.of(other)
        return self.mul(other.conj()).div(other.real * other.real + other.imag * other.imag)

    def exp(self) -> ComplexPair:
        return ComplexPair(self.imag.cos(), self.imag.sin()).mul(self.real.exp())

    def square(self) -> ComplexPair:
        return self.mul(self)

    def pow(self, exponent: Any) -> ComplexPair:
        if exponent != 2:
            raise NotLoweredError("pow of a complex tensor")
        return self.square()

    def __getitem__(self, index: Any) -> ComplexPair:
        return self._each(lambda part: part[index])

    def __setitem__(self, index: Any, value: Any) -> None:
        value = self.of(value)
        self.real, self.imag = self.real.clone(), self.imag.clone()  # both may be views of one tensor
        self.real[index], self.imag[index] = value.real, value.imag

    def __neg__(self) -> ComplexPair:
        return self._each(torch.neg)

    __abs__, __sub__, __matmul__, __truediv__, __pow__ = abs, sub, matmul, div, pow
    __add__ = __radd__ = add
    __mul__ = __rmul__ = mul

    def _each(self, function: Callable[[Tensor], Tensor]) -> ComplexPair:
        return ComplexPair(function(self.real), function(self.imag))

    def _product(self, other: Any, times: Callable[[Tensor, Any], Tensor]) -> ComplexPair:
        if not is_complex(other):
            return self._each(lambda part: times(part, other))
        other = self.of(other)
        return ComplexPair(
            times(self.real, other.real) - times(self.imag, other.imag),
            times(self.real, other.imag) + times(self.imag, other.real),
        )


def is_complex(value: Any) -> bool:
    """Whether this is a pair, a complex tensor or a complex number."""
    return isinstance(value, complex) or (isinstance(value, (Tensor, ComplexPair)) and value.is_complex())


def arctan2(y: Tensor, x: Tensor) -> Tensor:
    """As ``torch.atan2``, whose own ONNX form gives NaN at the origin, and so on silence."""
    slope = (y / torch.where(x == 0, 1e-30, x)).atan()
    return slope + (x < 0) * torch.where(y < 0, -torch.pi, torch.pi)
