"""The two layouts that ``torch.save`` writes: a zip archive, and before PyTorch 1.6 a run of pickles.

In both, a pickle describes the objects and refers to storages, which are the tensors' bare bytes.
"""

from __future__ import annotations

import struct
import zipfile
from dataclasses import dataclass
from typing import IO, Any

import torch
from torch import Tensor

from edgepitch.checkpoints.pickles import InertObject, read_pickle

_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
_STORAGE_TYPES = {
    "DoubleStorage": torch.float64,
    "FloatStorage": torch.float32,
    "HalfStorage": torch.float16,
    "BFloat16Storage": torch.bfloat16,
    "ComplexDoubleStorage": torch.complex128,
    "ComplexFloatStorage": torch.complex64,
    "LongStorage": torch.int64,
    "IntStorage": torch.int32,
    "ShortStorage": torch.int16,
    "CharStorage": torch.int8,
    "ByteStorage": torch.uint8,
    "BoolStorage": torch.bool,
    "UntypedStorage": torch.uint8,
    "QInt8Storage": torch.int8,
    "QUInt8Storage": torch.uint8,
    "QInt32Storage": torch.int32,
}
_DTYPES = {str(value): value for value in vars(torch).values() if isinstance(value, torch.dtype)}
#: These take a tensor first, and make it a parameter or move it to a device.
_TENSOR_WRAPPERS = ("_rebuild_parameter", "_rebuild_parameter_with_state", "_rebuild_device_tensor_from_cpu_tensor")


@dataclass(frozen=True)
class TorchFile:
    """The object that was saved, as plain data and records, and the storages that its tensors view."""

    root: Any
    storages: dict[str, bytearray]

    def tensor(self, record: InertObject) -> Tensor | None:
        """The dense tensor that a record stands for, if it stands for one."""
        module, _, function = record.name.rpartition(".")
        arguments = record.arguments
        if module not in ("torch._utils", "torch._tensor") or not arguments:
            return None
        if function in _TENSOR_WRAPPERS:
            return self.tensor(arguments[0])
        if function in ("_rebuild_from_type", "_rebuild_from_type_v2"):  # a subclass, or a tensor with attributes
            return self.tensor(arguments[0](*arguments[2]))
        if function not in ("_rebuild_tensor", "_rebuild_tensor_v2", "_rebuild_tensor_v3"):
            return None
        storage, offset, shape, strides = arguments[:4]
        dtype = _DTYPES[arguments[6].name] if function.endswith("v3") else _dtype(storage)
        data = self.storages[storage.arguments[2]]
        flat = torch.frombuffer(data, dtype=dtype) if data else torch.empty(0, dtype=dtype)
        tensor = flat.as_strided(shape, strides, offset)
        # PyTorch negates and conjugates lazily, and saves a flag in place of the result.
        flags = arguments[-1] if isinstance(arguments[-1], dict) else {}
        tensor = tensor.conj() if flags.get("conj") else tensor
        return -tensor if flags.get("neg") else tensor


def read_archive(archive: zipfile.ZipFile) -> TorchFile:
    """Read the zip layout. A damaged file may raise any exception."""
    entries = {entry.filename.partition("/")[2]: entry for entry in archive.infolist()}
    for entry in entries.values():
        if entry.CRC == 0:  # PyTorch can be told to write no checksums
            del entry.CRC
    if "byteorder" in entries and archive.read(entries["byteorder"]) != b"little":
        raise ValueError("not little-endian")
    with archive.open(entries["data.pkl"]) as file:
        root = read_pickle(file)
    stored = {name[len("data/") :]: entry for name, entry in entries.items() if name.startswith("data/")}
    return TorchFile(root, {key: bytearray(archive.read(entry)) for key, entry in stored.items()})


def read_legacy(file: IO[bytes]) -> TorchFile:
    """Read the older layout. A damaged file may raise any exception."""
    if read_pickle(file) != _LEGACY_MAGIC:
        raise ValueError("not written by torch.save")
    read_pickle(file)  # the layout's version
    read_pickle(file)  # the writer's sizes of integers
    references: list[InertObject] = []
    root = read_pickle(file, references)
    dtypes = {each.arguments[2]: _dtype(each) for each in references}
    if any(each.arguments[5] for each in references):
        raise ValueError("a view of a storage, from before PyTorch 0.4")
    storages = {}
    for key in read_pickle(file):
        size = struct.unpack("<Q", file.read(8))[0] * dtypes[key].itemsize
        storages[key] = bytearray(file.read(size))
        if len(storages[key]) != size:
            raise EOFError
    return TorchFile(root, storages)


def _dtype(storage: InertObject) -> torch.dtype:
    """A reference's fields are "storage", its class, its key, its device and its length."""
    return _STORAGE_TYPES[storage.arguments[1].name.rpartition(".")[2]]
