"""A plain folder of users' own model files, served as it is and never written to."""

import logging
import os
import stat
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

from hotset_core.errors import DataLossError, InvalidArgumentError, UnavailableError, quoted
from hotset_store.folder import listing
from hotset_store.folder.listing import Found, Listing
from hotset_store.folder.remembered import Facts, FileFacts
from hotset_store.model.interface import Model
from hotset_store.source import ModelVersion, SupersededError

_log = logging.getLogger(__name__)

_FILES_CHECKED_IN_A_POLL = 1000
# File times are this coarse, so a directory that changed this recently is listed again.
_COARSEST_TICK_NS = 2 * 10**9


class _Stamp(NamedTuple):
    """Changes whenever a model's file or its example does."""

    size: int
    modified: float
    changed: float
    files: int
    """A hash of each file's inode, size and time of change."""


class Folder:
    """`vw/golf.joblib` is segment `vw/golf`, and its version is the file's modification time.

    A poll looks at the directories' times, and at the files in use, which can change in place.
    """

    segment_by: tuple[str, ...] = ()
    release: int | None = None

    def __init__(self, location: str) -> None:
        self._location = location
        self._listings: dict[str, Listing] = {}
        self._listed_at: dict[str, int] = {}
        self._files: dict[str, list[Found]] = {}
        self._skipped: dict[str, str] = {}
        self._stamps: dict[str, _Stamp | None] = {}
        self._facts = FileFacts()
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
        if not (files := self._files.get(key)):
            return None
        if len(files) > 1:
            names = " and ".join(quoted(found.file) for found in sorted(files))
            raise DataLossError(f"{names} are both segment {quoted(key)}; rename or remove one")
        (found,) = files
        try:
            stamp = self._stamp(found)
            if (facts := self._facts.get(found.file, stamp)) is None:
                facts = self._measure(found)
                self._facts.put(found.file, stamp, facts)
        except FileNotFoundError as error:
            self._check_reachable()
            if os.path.exists(self._path(found.file)):  # It is the example that has gone.
                raise SupersededError(f"{quoted(str(error.filename))} has just gone") from None
            return None
        except OSError as error:
            raise UnavailableError(f"cannot read {quoted(found.file)}: {error.strerror}") from None
        version = max(int(stamp.modified), 1)
        return ModelVersion(
            key, version, facts.kind, found.file, stamp.size, facts.footprint, stamp.changed
        )

    def _measure(self, found: Found) -> Facts:
        # Imported here, since a server of a store needs none of the converters.
        from hotset_store.folder import model_files

        path, example = self._paths(found)
        with _naming(found.file):
            saved = model_files.locate(path)
            return Facts(saved.kind, model_files.measure(saved, example))

    def load(self, model_version: ModelVersion, explain: bool = False) -> Model:
        files = self._files.get(model_version.key, ())
        found = next((each for each in files if each.file == model_version.file), None)
        if found is None:
            raise SupersededError(f"{quoted(model_version.file)} has gone")
        self._stamps[found.file] = stamp = self._stamp_if_there(found)
        _check_unchanged(model_version, stamp)
        try:
            with _naming(found.file):
                return self._load(model_version, found, stamp, explain)
        except OSError as error:
            raise DataLossError(f"cannot read {quoted(found.file)}: {error.strerror}") from None
        finally:
            # A file that was rewritten as we read it is neither damaged nor to be trusted.
            _check_unchanged(model_version, self._stamp_if_there(found))

    def _load(
        self, model_version: ModelVersion, found: Found, stamp: _Stamp | None, explain: bool
    ) -> Model:
        from hotset_store.folder import model_files

        facts = self._facts.get(found.file, stamp)
        if facts is not None and facts.remembered is not None:
            return model_files.reload(facts.pickle_path, facts.remembered)
        path, example = self._paths(found)
        saved = model_files.locate(path)
        if saved.kind != model_version.kind:  # `packed_only` has gone by that kind.
            raise SupersededError(f"{quoted(found.file)} is being changed")
        model, warnings, remembered = model_files.load(saved, example, explain=explain)
        for warning in warnings:
            _log.warning("%s: %s", quoted(found.file), warning)
        facts = Facts(saved.kind, model_version.footprint, saved.path, remembered)
        self._facts.put(found.file, stamp, facts)
        return model

    def load_at_once(self, model_version: ModelVersion) -> None:
        return None

    def features(self, model_version: ModelVersion) -> None:
        return None

    def changes(self, in_use: Callable[[], Sequence[str]]) -> set[str]:
        changed, keys = self._rescan(), in_use()
        self._turn = self._turn if self._turn < len(keys) else 0
        for key in keys[self._turn : self._turn + _FILES_CHECKED_IN_A_POLL]:
            for found in self._files.get(key, ()):
                if (stamp := self._stamp_if_there(found)) != self._stamps.get(found.file):
                    self._stamps[found.file] = stamp
                    changed.add(key)
        self._turn += _FILES_CHECKED_IN_A_POLL
        return changed

    def _rescan(self) -> set[str]:
        """Bring the index up to date, and return the keys whose files came or went."""
        self._check_reachable()
        listings: dict[str, Listing] = {}
        listed_at, visited, waiting = {}, set(), [""]
        while waiting:
            folder = waiting.pop()
            try:
                status = os.stat(self._path(folder))
                if (identity := (status.st_dev, status.st_ino)) in visited:
                    continue
                visited.add(identity)
                if self._listed_at.get(folder) == status.st_ctime_ns:
                    listings[folder] = self._listings[folder]
                else:
                    listings[folder] = listing.list_directory(self._location, folder)
            except PermissionError as error:
                listings[folder] = listing.unreadable(folder, error)
            except (FileNotFoundError, NotADirectoryError):
                continue
            else:
                if time.time_ns() - status.st_ctime_ns > _COARSEST_TICK_NS:
                    listed_at[folder] = status.st_ctime_ns
                waiting += listings[folder].folders
        self._listed_at = listed_at
        if listings == self._listings:
            return set()
        files, skipped = listing.arrange(self._location, listings)
        # A directory with no model may be becoming a store.
        for file in sorted(skipped.keys() - self._skipped.keys()):
            if files or skipped[file] != listing.NOT_A_MODEL:
                _log.warning("skipped %s: %s", quoted(file), skipped[file])
        old, self._files, self._skipped, self._listings = self._files, files, skipped, listings
        return {key for key in old.keys() | files.keys() if old.get(key) != files.get(key)}

    def _stamp(self, found: Found) -> _Stamp:
        path, example = self._paths(found)
        own = [first := os.stat(path)]
        if not (example or stat.S_ISDIR(first.st_mode)):  # The usual case, thrice in every load.
            identity = first.st_ino, first.st_size, first.st_ctime_ns
            return _Stamp(first.st_size, first.st_mtime, first.st_ctime, hash(identity))
        if stat.S_ISDIR(first.st_mode):
            with os.scandir(path) as entries:
                own = [entry.stat() for entry in entries if entry.is_file()] or own
        every = [*own, os.stat(example)] if example else own
        return _Stamp(
            sum(status.st_size for status in own),
            max(status.st_mtime for status in own),
            max(status.st_ctime for status in every),
            hash(tuple((status.st_ino, status.st_size, status.st_ctime_ns) for status in every)),
        )

    def _stamp_if_there(self, found: Found) -> _Stamp | None:
        with suppress(OSError):
            return self._stamp(found)
        return None

    def _check_reachable(self) -> None:
        if not os.path.isdir(self._location):
            raise UnavailableError(f"the folder {self._location} has gone")

    def _paths(self, found: Found) -> tuple[str, str | None]:
        return self._path(found.file), found.example and self._path(found.example)

    def _path(self, relative: str) -> str:
        return os.path.join(self._location, relative)


def _check_unchanged(model_version: ModelVersion, stamp: _Stamp | None) -> None:
    if stamp is None or (stamp.size, stamp.changed) != (
        model_version.size,
        model_version.published,
    ):
        raise SupersededError(f"{quoted(model_version.file)} is being changed")


@contextmanager
def _naming(file: str) -> Iterator[None]:
    try:
        yield
    except DataLossError as error:
        raise DataLossError(f"{quoted(file)}: {error}") from None
