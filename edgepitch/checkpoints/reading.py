"""Telling what kind of file or folder a checkpoint is, and reading it. A file's name plays no part."""

from __future__ import annotations

import dataclasses
import json
import zipfile
from pathlib import Path

from edgepitch.checkpoints.contents import Contents, contents_of
from edgepitch.checkpoints.torch_files import read_archive, read_legacy
from edgepitch.errors import EdgepitchError, require
from edgepitch.model_files.names import HUGGING_FACE_FILES, weights_in

#: The largest network here, with its optimiser's state, takes 0.8 GB.
LARGEST_BYTES = 2 << 30


class UnreadableError(EdgepitchError):
    """A file that is no checkpoint. The caller adds what it would accept."""


def read_contents(path: Path) -> Contents:
    """Read a file of ``torch.save`` or safetensors, an index of shards, or a folder that holds one of these."""
    file = weights_in(path) if path.is_dir() else path
    if file is None:
        raise EdgepitchError(
            f"{path} is a folder without {' or '.join(HUGGING_FACE_FILES[::2])}. Give the checkpoint's own path."
        )
    contents = _read(file, may_be_index=True)
    # A tensor can repeat one stored value any number of times.
    _check_size(file, max((tensor.nbytes for tensor in contents.tensors.values()), default=0))
    return dataclasses.replace(contents, path=path)


def refuse_pickled_modules(contents: Contents) -> None:
    """Say so if a file's weights are inside a module that was pickled whole."""
    if contents.modules:
        kind = f"holds a whole pickled module ({contents.modules[0]})"
        raise _program_refusal(
            contents.path, kind, "torch.load(path, weights_only=False) where its class can be imported"
        )


def _read(path: Path, *, may_be_index: bool) -> Contents:
    if not path.is_file():
        raise EdgepitchError(f"{path} is not a file. Give the path of a checkpoint.")
    try:
        _check_size(path, path.stat().st_size)
        with path.open("rb") as file:
            start = file.read(64)
            file.seek(0)
            if start.startswith(b"PK\x03\x04"):
                with zipfile.ZipFile(file) as archive:
                    _check_archive(path, archive)
                    return contents_of(read_archive(archive), path)
            if start[4:9] == b"\0\0\0\0{":  # the header's length in eight bytes, then its JSON
                return _read_safetensors(path)
            if start.startswith(b"version https://git-lfs"):
                raise EdgepitchError(f"{path} is a Git LFS pointer, without the weights. Run `git lfs pull` beside it.")
            if may_be_index and start.lstrip().startswith(b"{"):
                return _read_shards(path, sorted(set(json.load(file)["weight_map"].values())))
            return contents_of(read_legacy(file), path)
    except EdgepitchError:
        raise
    except PermissionError as error:
        raise EdgepitchError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error
    except Exception as error:  # A damaged pickle can raise nearly anything.
        raise UnreadableError(f"{path} is truncated, damaged or not a PyTorch checkpoint.") from error


def _check_size(path: Path, size: int) -> None:
    if size > LARGEST_BYTES:
        raise UnreadableError(f"{path} holds {size / 2**30:.1f} GiB, and the limit is {LARGEST_BYTES / 2**30:.0f} GiB.")


def _check_archive(path: Path, archive: zipfile.ZipFile) -> None:
    _check_size(path, sum(entry.file_size for entry in archive.infolist()))
    names = {*archive.namelist(), *(name.partition("/")[2] for name in archive.namelist())}
    if "constants.pkl" in names:
        raise _program_refusal(path, "is a TorchScript file", "torch.jit.load(path)")
    if names & {"archive_format", "serialized_exported_program.json"}:
        raise _program_refusal(path, "is a .pt2 archive of torch.export", "torch.export.load(path).module()")


def _program_refusal(path: Path, kind: str, opening: str) -> EdgepitchError:
    return EdgepitchError(
        f"{path} {kind}, and edgepitch runs no code from a file. If you trust it, open it with {opening}, save the "
        "module's weights alone with torch.save(module.state_dict(), 'weights.pt'), and give that file. "
        "For a network of your own, add --network and --spec."
    )


def _read_safetensors(path: Path) -> Contents:
    with require("safetensors", "export").safe_open(str(path), framework="pt") as file:
        return Contents(path, [path], {name: file.get_tensor(name) for name in file.keys()})  # noqa: SIM118


def _read_shards(index: Path, names: list[str]) -> Contents:
    shards = [index.parent / name for name in names]
    for name, shard in zip(names, shards):
        if shard.name != name or not shard.is_file():
            raise EdgepitchError(f"{index} lists {name}, which is not a file beside it. Copy the whole folder.")
    _check_size(index, sum(shard.stat().st_size for shard in shards))
    parts = [_read(shard, may_be_index=False).tensors for shard in shards]
    return Contents(index, shards, {name: tensor for part in parts for name, tensor in part.items()})
