"""What the GPU back ends share: running a model's standalone file where it has one, and its plain graph elsewhere."""

from __future__ import annotations

import threading
import warnings
from abc import abstractmethod
from pathlib import Path
from typing import Sequence

from edgepitch.engines.building import plain_instead
from edgepitch.errors import EdgepitchError, EdgepitchWarning
from edgepitch.runtime.backend import Backend, Session, Use, no_features
from edgepitch.runtime.gpu.profiles import CallSizes
from edgepitch.runtime.gpu.uses import prefers_plain, sizes_for
from edgepitch.runtime.model_file import EXPORT_KEY, read_description, read_metadata
from edgepitch.runtime.standalone import Standalone, StreamSession, read_state_size, standalone_of


class GpuBackend(Backend):
    """Opens what files need at once, so that a GPU that cannot be had shows then, and the rest when first asked.

    If a standalone file that was only found beside the model cannot be built, the plain graph serves, with a warning.
    """

    def __init__(self, model: Path, batch: int) -> None:
        super().__init__(read_description(model), batch)
        self._model, self._standalone_file = model, standalone_of(model)
        self._export = read_metadata(model).get(EXPORT_KEY)
        self._uses: dict[Use, Standalone | None] = {}
        self._has_plain = self._closed = False
        self._lock = threading.RLock()
        try:
            self.standalone(Use.FILE)
        except BaseException:
            self.close()
            raise

    def session(self) -> Session:
        if self._standalone_file == self._model:
            raise no_features()
        self._need_plain()
        return self._plain_session()

    def standalone(self, use: Use) -> Standalone | None:
        if use not in self._uses:
            with self._lock:
                self._uses[use] = self._uses[use] if use in self._uses else self._open_for(use)
        return self._uses[use]

    def close(self) -> None:
        self._closed = True

    def check_open(self) -> None:
        if self._closed:
            raise EdgepitchError("This back end has been closed. Create a new tracker.")

    def unchanged(self, path: Path) -> Path:
        """A file that is about to be read, long after the back end was opened."""
        if read_metadata(path).get(EXPORT_KEY) != self._export:
            raise EdgepitchError(f"{path} has been replaced since its model was loaded. Create a new tracker.")
        return path

    @abstractmethod
    def load(self, standalone: Path, sizes: Sequence[CallSizes]) -> None:
        """Make the standalone file ready for such calls, building what is needed."""

    @abstractmethod
    def streams(self, streams: int, scores: bool, sizes: Sequence[CallSizes]) -> StreamSession:
        """A session on what ``load`` made ready."""

    @abstractmethod
    def _open_plain(self) -> None: ...

    @abstractmethod
    def _plain_session(self) -> Session: ...

    def _prefers_plain(self, standalone: Path, use: Use) -> bool:
        return prefers_plain(self.description, self._model, standalone, use)

    def _open_for(self, use: Use) -> Standalone | None:
        self.check_open()
        path = self._standalone_file
        if path and not self._prefers_plain(path, use):
            try:
                self.load(path, sizes_for(self.description, self.batch, use, 1))
                return _ForUse(self, self.unchanged(path), use)
            except EdgepitchError as error:
                if path == self._model:
                    raise
                self._need_plain()  # if this fails too, the fault is not the standalone file's
                self._standalone_file = None
                warnings.warn(plain_instead(path, error), EdgepitchWarning, stacklevel=4)
        self._need_plain()
        return None

    def _need_plain(self) -> None:
        with self._lock:
            self.check_open()
            if not self._has_plain:
                self.unchanged(self._model)
                self._open_plain()
                self._has_plain = True


class _ForUse(Standalone):
    def __init__(self, backend: GpuBackend, path: Path, use: Use) -> None:
        super().__init__(read_description(path), read_state_size(path), backend.batch)
        self._backend, self._path, self._use = backend, path, use

    def longest_call(self, streams: int) -> int:
        return sizes_for(self.description, self.batch, self._use, streams)[-1].longest

    def session(self, streams: int, *, scores: bool = False) -> StreamSession:
        self._backend.check_open()
        sizes = sizes_for(self.description, self.batch, self._use, streams)
        self._backend.load(self._path, sizes)
        return self._backend.streams(streams, scores, sizes)
