"""A plain folder of users' own model files, served as it is and never written to."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from hotset_core.errors import (
    DataLossError,
    HotsetError,
    InvalidArgumentError,
    UnavailableError,
    quoted,
)
from hotset_store.folder import model_files
from hotset_store.model.interface import Kind, Model
from hotset_store.source import ModelVersion, SupersededError

_FILES_CHECKED_IN_A_POLL = 1000
# File times are this coarse, so a directory that changed this recently is listed again.
_COARSEST_TICK_NS = 2 * 10**9


class _Listing(NamedTuple):
    changed_ns: int | None
    """None if it is too recent to rely on."""
    files: dict[str, str]
    """Each model file's key."""
    folders: list[str]


class Folder:
    """`vw/golf.joblib` is segment `vw/golf`, and its version is the file's modification time.

    A poll looks at the directories' times, and at the files in use, which can change in place.
    """

    segment_by: tuple[str, ...] = ()
    release: int | None = None

    def __init__(self, location: str) -> None:
        self._location = location
        self._listings: dict[str, _Listing] = {}
        self._files: dict[str, list[str]] = {}
        self._stamps: dict[str, tuple[int, int, int] | None] = {}
        self._turn = 0
        self._rescan()

    def __len__(self) -> int:
        return len(self._files)

    def keys(self) -> Iterator[str]:
        return iter(self._files)

    def lacks(self, key: str, release: int | None = None) -> bool:
        return release is None and key not in self._files

    def check_release(self, release: int) -> None:
        raise InvalidArgumentError(
            f"a plain folder has no releases, so there is no release {release}; "
            "`hotset import` makes a store, which has"
        )

    def largest_segments(self, limit: int) -> list[str]:
        return []

    def current(self, key: str, release: int | None = None) -> ModelVersion | None:
        if release is not None:
            self.check_release(release)
        files = self._files.get(key, [])
        if len(files) > 1:  # golf.txt may be notes on golf.joblib.
            with suppress(OSError, HotsetError):
                files = [file for file in files if not model_files.is_other_text(self._path(file))]
        if not files:
            return None
        if len(files) > 1:
            names = " and ".join(quoted(file) for file in sorted(files))
            raise DataLossError(f"{names} are both segment {quoted(key)}; rename or remove one")
        path = self._path(files[0])
        try:
            status = os.stat(path)
            footprint = model_files.measure(path)
        except FileNotFoundError:
            self._check_reachable()
            return None
        except OSError as error:
            raise UnavailableError(f"cannot read {quoted(files[0])}: {error.strerror}") from None
        except DataLossError as error:
            raise DataLossError(f"{quoted(files[0])}: {error}") from None
        kind: Kind = "packed" if path.lower().endswith(".txt") else "joblib"
        version = max(int(status.st_mtime), 1)
        return ModelVersion(
            key, version, kind, files[0], status.st_size, footprint, status.st_ctime
        )

    def load(self, model_version: ModelVersion, explain: bool = False) -> Model:
        self._stamps[model_version.file] = self._stamp(model_version.file)
        self._check_unchanged(model_version)
        try:
            return model_files.load(self._path(model_version.file))
        except OSError as error:
            raise DataLossError(
                f"cannot read {quoted(model_version.file)}: {error.strerror}"
            ) from None
        except DataLossError as error:
            raise DataLossError(f"{quoted(model_version.file)}: {error}") from None
        finally:
            # A file that was rewritten as we read it is neither damaged nor to be trusted.
            self._check_unchanged(model_version)

    def load_at_once(self, model_version: ModelVersion) -> None:
        return None

    def features(self, model_version: ModelVersion) -> None:
        return None

    def changes(self, in_use: Callable[[], Sequence[str]]) -> set[str]:
        changed, keys = self._rescan(), in_use()
        self._turn = self._turn if self._turn < len(keys) else 0
        for key in keys[self._turn : self._turn + _FILES_CHECKED_IN_A_POLL]:
            for file in self._files.get(key, ()):
                if (stamp := self._stamp(file)) != self._stamps.get(file):
                    self._stamps[file] = stamp
                    changed.add(key)
        self._turn += _FILES_CHECKED_IN_A_POLL
        return changed

    def _rescan(self) -> set[str]:
        """Bring the index up to date, and return the keys whose files came or went."""
        self._check_reachable()
        listings: dict[str, _Listing] = {}
        visited, waiting = set(), [""]
        while waiting:
            folder = waiting.pop()
            with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
                status = os.stat(self._path(folder))
                if (identity := (status.st_dev, status.st_ino)) not in visited:
                    visited.add(identity)
                    known = self._listings.get(folder)
                    unchanged = known and known.changed_ns == status.st_ctime_ns
                    listings[folder] = known if known and unchanged else self._list(folder, status)
                    waiting += listings[folder].folders
        if listings == self._listings:
            return set()
        files: dict[str, list[str]] = {}
        for listing in listings.values():
            for file, key in listing.files.items():
                files.setdefault(key, []).append(file)
        old, self._files, self._listings = self._files, files, listings
        return {key for key in old.keys() | files.keys() if old.get(key) != files.get(key)}

    def _list(self, folder: str, status: os.stat_result) -> _Listing:
        settled = time.time_ns() - status.st_ctime_ns > _COARSEST_TICK_NS
        listing = _Listing(status.st_ctime_ns if settled else None, {}, [])
        with os.scandir(self._path(folder)) as entries:
            for entry in entries:
                name = os.path.join(folder, entry.name)
                if entry.is_dir() and not entry.name.startswith("."):
                    listing.folders.append(name)
                elif model_files.is_model_name(entry.name) and entry.is_file():
                    with suppress(HotsetError):  # A name that no request could spell.
                        listing.files[name] = model_files.key_for(name)
        return listing

    def _stamp(self, file: str) -> tuple[int, int, int] | None:
        with suppress(OSError):
            status = os.stat(self._path(file))
            return status.st_ino, status.st_size, status.st_ctime_ns
        return None

    def _check_unchanged(self, model_version: ModelVersion) -> None:
        with suppress(FileNotFoundError):
            status = os.stat(self._path(model_version.file))
            if (status.st_size, status.st_ctime) == (model_version.size, model_version.published):
                return
        raise SupersededError(f"{quoted(model_version.file)} is being changed")

    def _check_reachable(self) -> None:
        if not os.path.isdir(self._location):
            raise UnavailableError(f"the folder {self._location} has gone")

    def _path(self, relative: str) -> str:
        return os.path.join(self._location, relative)
