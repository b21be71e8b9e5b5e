"""The publisher and the callers. A price tells which run made it, so every one can be checked."""

import random
import subprocess
import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from threading import Event

import polars as pl

from hotset import Client, HotsetError
from hotset_store.versioned import open_store
from tests.models import model

MUST_BE_ZERO = (
    "wrong prices",
    "mixed batches and files",
    "lost rows",
    "releases named wrongly",
    "false reports",
    "processes over their limit",
)

_PER_RUN, _PER_KEY = 100_000_000, 10_000
_SCORED_ROWS = 5000


class Load:
    """Each method loops on a thread of its own until `stop` is set, and returns its counts."""

    def __init__(self, url: str, segments: int, model_bytes: int) -> None:
        self._keys = [f"make/{number}" for number in range(segments)]
        self._model_bytes = model_bytes
        self.stop = Event()
        self._url = url
        self._runs: dict[int, int] = {}  # The run that made each release.
        self._seen: set[tuple[int | None, int]] = set()
        self._publish(0)

    def publish(self) -> Counter[str]:
        counts, run = Counter[str](), 0
        while not self.stop.wait(1):
            run += 1
            try:
                self._publish(run)
                reported = True
            except HotsetError:
                reported = False
            counts["releases" if reported else "releases that reported failure"] += 1
            counts["false reports"] += reported != (run in self._runs.values())
        return counts

    def call(self, client: Client) -> Counter[str]:
        counts = Counter[str]()
        while not self.stop.wait(0.02):
            size = random.choice([1, 1, 1, 200])
            keys = random.choices(range(len(self._keys)), k=size)
            rows = [(self._keys[key], {"x": x}) for x, key in enumerate(keys)]
            counts["calls"] += 1
            try:
                answers = [client.predict(*rows[0])] if size == 1 else client.predict_batch(rows)
            except HotsetError as error:
                counts += _failure([error])
                continue
            priced = [
                (x, key, answer)
                for x, (key, answer) in enumerate(zip(keys, answers, strict=True))
                if not isinstance(answer, HotsetError)
            ]
            counts += _failure([each for each in answers if isinstance(each, HotsetError)])
            counts += _check((x, key, answer.value) for x, key, answer in priced)
            self._seen |= {(each.release, int(each.value // _PER_RUN)) for *_, each in priced}
        return counts

    def score(self, address: str, folder: Path) -> Counter[str]:
        counts = Counter[str]()
        ads, out = folder / "ads.parquet", folder / "out.parquet"
        table = pl.DataFrame({"x": range(_SCORED_ROWS)}).with_columns(
            n=pl.col("x") % len(self._keys)
        )
        table.with_columns(key=pl.format("make/{}", "n")).write_parquet(ads)
        command = [sys.executable, "-m", "hotset", "score", str(ads), "--output", str(out)]
        command += ["--server", address, "--segment-column", "key"]
        while not self.stop.wait(3):
            out.unlink(missing_ok=True)
            done = subprocess.run(command, capture_output=True, text=True, timeout=600)
            counts["files"] += 1
            if done.returncode:
                print(done.stderr, file=sys.stderr)
                counts["lost rows"] += _SCORED_ROWS
                continue
            priced = pl.read_parquet(out).select("x", "n", "prediction").drop_nulls()
            counts["lost rows"] += _SCORED_ROWS - priced["x"].n_unique()
            counts += _check(priced.iter_rows())
        return counts

    def mislabelled(self) -> int:
        """The releases that replies named wrongly. Call it once all have stopped."""
        return sum(self._runs.get(release) != run for release, run in self._seen)

    def _publish(self, run: int) -> None:
        """Whatever the outcome that it reports, this notes what really is live afterwards."""
        prices = {key: run * _PER_RUN + n * _PER_KEY for n, key in enumerate(self._keys)}
        try:
            open_store(self._url, create=True).publish_many(
                (key, model(price, self._model_bytes)) for key, price in prices.items()
            )
        finally:
            self._note_live()

    def _note_live(self, attempts: int = 10) -> None:
        try:
            store = open_store(self._url)
            live = store.load(store.current(self._keys[0], store.release))
            self._runs[store.release] = int(
                live.predict_row(self._keys[0], {"x": 0})[0] // _PER_RUN
            )
        except HotsetError:
            if not attempts:
                raise
            self._note_live(attempts - 1)


def _failure(errors: Sequence[HotsetError]) -> Counter[str]:
    """One call that failed, in whole or for some rows, under the status of its first error."""
    if not errors:
        return Counter()
    return Counter(["calls that failed", f"calls that failed with {errors[0].status}"])


def _check(rows: Iterable[tuple[int, int, float]]) -> Counter[str]:
    counts, runs = Counter[str](), set()
    for x, key, price in rows:
        runs.add(price // _PER_RUN)
        counts["prices"] += 1
        counts["wrong prices"] += price % _PER_RUN != key * _PER_KEY + x
    counts["mixed batches and files"] += len(runs) > 1
    return counts


def report(counts: Counter[str], must_be_zero: Sequence[str]) -> None:
    for name in dict.fromkeys([*counts, *must_be_zero]):
        print(f"{counts[name]:>10,}  {name}")
    if any(counts[name] for name in must_be_zero):
        raise SystemExit(1)
