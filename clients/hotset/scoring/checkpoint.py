"""What an unfinished job leaves beside its output, so that it can be resumed.

Only prices are kept, a file for each window. A resumed job writes its output afresh from them,
which works alike for every format and can neither lose nor double a row.

    .out.csv.partial/job.json    {"format": 1, "inputs": [xxh3-128, ...], "window_rows": 200000,
                                  "settings": {those that were not left at their defaults}}
    .out.csv.partial/7.npz       window 7: value, low, high, codes, and `report`, which is JSON:
                                 {"outcomes": [[model, version, fallback, status, error], ...],
                                  "unseen": [[feature, value, rows], ...]}
"""

import json
import shutil
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
from filelock import FileLock, Timeout

from hotset_core.batch import Outcome, Prices
from hotset_core.errors import DataLossError, InvalidArgumentError

FORMAT = 1
_AFRESH = "run again without --resume to start afresh"


class Checkpoint:
    """The saved progress of a scoring run, from which `--resume` goes on."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._job = folder / "job.json"

    def holds_prices(self) -> bool:
        return any(self.folder.glob("*.npz"))

    def begin(
        self, inputs: list[str], settings: Mapping[str, object], window_rows: int, *, resume: bool
    ) -> int:
        """Start a job, or take over the same one. Returns the size of window to go on with."""
        chosen = json.loads(json.dumps({name: value for name, value in settings.items() if value}))
        if resume and self.holds_prices():
            return self._take_over(inputs, chosen)
        for stale in self.folder.glob("*.npz"):
            stale.unlink()
        job = {"format": FORMAT, "inputs": inputs, "settings": chosen, "window_rows": window_rows}
        self._job.write_text(json.dumps(job))
        return window_rows

    def _take_over(self, inputs: list[str], settings: object) -> int:
        try:
            saved = json.loads(self._job.read_bytes())
            if saved["format"] > FORMAT:
                obstacle = f"{self.folder} is in format {saved['format']}, from a newer Hotset"
            elif saved["inputs"] != inputs:
                obstacle = "the input has changed since the unfinished run"
            elif saved["settings"] != settings:
                obstacle = f"the unfinished run had other flags: {json.dumps(saved['settings'])}"
            else:
                return max(int(saved["window_rows"]), 1)
        except (FileNotFoundError, ValueError, LookupError, TypeError):
            raise DataLossError(f"{self._job} is damaged; {_AFRESH}") from None
        raise InvalidArgumentError(f"{obstacle}; {_AFRESH}")

    def save(self, window: int, prices: Prices) -> None:
        report = {
            "outcomes": [
                [met.model, met.version, met.fallback, met.status, met.error]
                for met in prices.outcomes
            ],
            "unseen": [[*category, rows] for category, rows in prices.unseen.items()],
        }
        np.savez(
            self.folder / f"{window}.npz",
            value=prices.value,
            low=prices.low,
            high=prices.high,
            codes=prices.codes,
            report=np.frombuffer(json.dumps(report).encode(), np.uint8),
        )

    def load(self, window: int, rows: int) -> Prices | None:
        """None unless the window was saved whole, which the archive's checksums tell."""
        try:
            with (self.folder / f"{window}.npz").open("rb") as file, np.load(file) as saved:
                report = json.loads(saved["report"].tobytes())
                prices = Prices(saved["value"], saved["low"], saved["high"], saved["codes"])
        except (OSError, EOFError, ValueError, KeyError, RuntimeError, BadZipFile):
            return None
        prices.outcomes = [Outcome(*fields) for fields in report["outcomes"]]
        prices.unseen = Counter({(name, value): count for name, value, count in report["unseen"]})
        return prices if len(prices.codes) == rows else None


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
