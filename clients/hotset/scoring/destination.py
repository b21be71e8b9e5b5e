"""Where scored rows go: a file that appears whole or not at all, or a pipe."""

import os
import shutil
import stat
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from hotset_core.errors import InvalidArgumentError
from hotset_offline.tables.streams import STANDARD, naming


@dataclass(frozen=True, slots=True)
class Destination:
    """The file or stream that priced rows are written to."""

    name: str
    file: Path | None
    """None for standard output, a pipe or a device, which are written to but never replaced."""

    @classmethod
    def of(cls, output: str, inputs: Sequence[str]) -> Self:
        found = _status(output, descriptor=1)
        if found and stat.S_ISDIR(found.st_mode):
            raise InvalidArgumentError(f"{output} is a directory; name a file to write")
        regular = found and stat.S_ISREG(found.st_mode)
        for path in inputs:
            read = _status(path, descriptor=0)
            if found and regular and read and os.path.samestat(found, read):
                raise InvalidArgumentError(
                    f"the output would overwrite the input {path}; name another file"
                )
        if output in (STANDARD, "/dev/stdout"):
            return cls(STANDARD, None)
        if found and not regular:
            return cls(output, None)
        file = Path(output).resolve()
        if not file.parent.is_dir():
            raise InvalidArgumentError(f"cannot write {output}: its directory does not exist")
        if not os.access(file.parent, os.W_OK) or (found and not os.access(file, os.W_OK)):
            raise InvalidArgumentError(f"cannot write {output}: permission denied")
        return cls(output, file)

    @contextmanager
    def naming_failures_in(self, folder: Path) -> Iterator[None]:
        """Report a failed write in the hidden folder beside the output as the output's own."""
        try:
            yield
        except OSError as error:
            if self.file and Path(str(error.filename)).is_relative_to(folder):
                raise OSError(error.errno, error.strerror, self.name) from None
            raise

    def deliver(self, draft: Path) -> None:
        with naming("standard output" if self.name == STANDARD else self.name):
            self._deliver(draft)

    def _deliver(self, draft: Path) -> None:
        if self.file:
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            with suppress(FileNotFoundError):
                shutil.copymode(self.file, draft)
            draft.replace(self.file)
        elif self.name == STANDARD:
            with draft.open("rb") as written:
                shutil.copyfileobj(written, sys.stdout.buffer)
            sys.stdout.buffer.flush()
        else:
            with draft.open("rb") as written, open(self.name, "wb") as pipe:
                shutil.copyfileobj(written, pipe)


def _status(path: str, *, descriptor: int) -> os.stat_result | None:
    try:
        return os.stat(descriptor if path == STANDARD else path)
    except OSError:
        return None
