"""What an unfinished job leaves beside its output, so that it can be resumed.

Only prices are kept, a file for each window. A resumed job writes its output afresh from them,
which works alike for every format and can neither lose nor double a row.

    .out.csv.partial/job.json    {"format": 2, "inputs": [xxh3-128, ...], "window_rows": 200000,
                                  "release": 7, "settings": {those not left at their defaults}}
    .out.csv.partial/7.npz       window 7: `value`, `low`, `high`, `codes`; `flags`, a row of bits
                                 for each warning; under --explain, `explanation`, the base and
                                 then a row for each feature; and `report`, which is JSON:
                                 {"outcomes": [[model, version, fallback, status, error], ...],
                                  "unseen": [[feature, value, rows], ...], "release": 7,
                                  "flags": [[kind, feature], ...], "explained": [feature, ...]}

Format 1 has no release, flags or explanation.
"""

import json
import shutil
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from filelock import FileLock, Timeout

from hotset_core.batch import Outcome, Prices
from hotset_core.errors import DataLossError, InvalidArgumentError
from hotset_offline.tables.streams import naming

FORMAT = 2
START_AFRESH = "run again without --resume to start afresh"

_COLUMNS = ("value", "low", "high", "codes")


@dataclass(frozen=True, slots=True)
class Job:
    """What decides a run's prices. A run resumes another only if their jobs agree."""

    inputs: list[str]
    settings: Mapping[str, object]
    window_rows: int
    release: int | None


class Checkpoint:
    """The saved progress of a scoring run, from which `--resume` goes on."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._job = folder / "job.json"

    def holds_prices(self) -> bool:
        return any(self.folder.glob("*.npz"))

    def unfinished_job(self) -> Job | None:
        if not self.holds_prices():
            return None
        try:
            saved = json.loads(self._job.read_bytes())
            if saved["format"] > FORMAT:
                raise InvalidArgumentError(
                    f"{self.folder} is in format {saved['format']}, from a newer Hotset;"
                    f" {START_AFRESH}"
                )
            release = saved["release"] if saved["format"] > 1 else None
            rows = max(int(saved["window_rows"]), 1)
            return Job(saved["inputs"], saved["settings"], rows, release and int(release))
        except (FileNotFoundError, ValueError, LookupError, TypeError):
            raise DataLossError(f"{self._job} is damaged; {START_AFRESH}") from None

    def begin(self, job: Job, unfinished: Job | None) -> Job:
        """Start a job, or go on with the same one, in the size of window that it had."""
        chosen = {name: value for name, value in job.settings.items() if value}
        job = replace(job, settings=json.loads(json.dumps(chosen)))
        if unfinished is None:
            for stale in self.folder.glob("*.npz"):
                stale.unlink()
        elif obstacle := _obstacle(job, unfinished):
            raise InvalidArgumentError(f"{obstacle}; {START_AFRESH}")
        else:
            job = replace(job, window_rows=unfinished.window_rows)
        draft = self._job.with_suffix(".new")
        with naming(draft):
            draft.write_text(json.dumps({"format": FORMAT} | asdict(job)))
        draft.replace(self._job)
        return job

    def save(self, window: int, prices: Prices) -> None:
        report = {
            "outcomes": [
                [o.model, o.version, o.fallback, o.status, o.error] for o in prices.outcomes
            ],
            "unseen": [[*category, rows] for category, rows in prices.unseen.items()],
            "release": prices.release,
            "flags": list(prices.flags),
            "explained": list(prices.contributions),
        }
        arrays: dict[str, Any] = {name: getattr(prices, name) for name in _COLUMNS}
        arrays["flags"] = np.array([np.packbits(rows) for rows in prices.flags.values()], np.uint8)
        if prices.base is not None:
            arrays["explanation"] = np.array([prices.base, *prices.contributions.values()])
        with naming(path := self.folder / f"{window}.npz"):
            np.savez(path, report=np.frombuffer(json.dumps(report).encode(), np.uint8), **arrays)

    def load(self, window: int, rows: int) -> Prices | None:
        """None unless the window was saved whole, which the archive's checksums tell."""
        try:
            with (self.folder / f"{window}.npz").open("rb") as file, np.load(file) as saved:
                prices = _read_prices(saved)
        except (OSError, EOFError, ValueError, KeyError, RuntimeError, BadZipFile):
            return None
        return prices if len(prices.codes) == rows else None


def _obstacle(job: Job, unfinished: Job) -> str:
    if job.inputs != unfinished.inputs:
        return "the input has changed since the unfinished run"
    if job.settings != unfinished.settings:
        return f"the unfinished run had other flags: {json.dumps(unfinished.settings)}"
    if unfinished.release not in (None, job.release):
        return f"the unfinished run was priced by release {unfinished.release}"
    return ""


def _read_prices(saved: Any) -> Prices:
    report = json.loads(saved["report"].tobytes())
    prices = Prices(*(saved[name] for name in _COLUMNS))
    prices.outcomes = [Outcome(*fields) for fields in report["outcomes"]]
    prices.unseen = Counter({(name, value): count for name, value, count in report["unseen"]})
    prices.release = report.get("release")
    if report.get("flags"):
        bits = np.unpackbits(saved["flags"], axis=1, count=len(prices.codes)).view(np.bool_)
        prices.flags = dict(zip(map(tuple, report["flags"]), bits, strict=True))
    if "explanation" in saved:
        prices.base, *amounts = saved["explanation"]
        prices.contributions = dict(zip(report["explained"], amounts, strict=True))
    return prices


def folder_for(output: Path) -> Path:
    return output.with_name(f".{output.name}.partial")


@contextmanager
def open_checkpoint(folder: Path) -> Iterator[Checkpoint]:
    """The folder is this process's alone, and outlasts a failure if there is work to save."""
    folder.mkdir(mode=0o700, exist_ok=True)
    lock, checkpoint = FileLock(folder / "lock"), Checkpoint(folder)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InvalidArgumentError("another run is writing this output just now") from None
    finished = False
    try:
        yield checkpoint
        finished = True
    finally:
        if finished or not checkpoint.holds_prices():
            shutil.rmtree(folder, ignore_errors=True)
        lock.release()
