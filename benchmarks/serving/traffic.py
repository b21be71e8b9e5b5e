"""Checked and repeated runs of the load generator."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import NamedTuple

import psutil

from benchmarks.serving import driver, fleet


class Protocol(NamedTuple):
    drive: Callable[[str, str, Sequence[bytes], int, float], driver.Run]
    path: str
    request: Callable[[int, int], bytes]
    reply: Callable[[bytes], float] | None
    """None for the handler that does nothing, which has no answer to check."""


PREDICT = Protocol(driver.unary, fleet.PREDICT, fleet.predict_request, fleet.predict_reply)
STREAM = PREDICT._replace(drive=driver.stream, path=fleet.PREDICT_STREAM)
EMPTY = PREDICT._replace(reply=None)
INFER = Protocol(driver.unary, fleet.MODEL_INFER, fleet.infer_request, fleet.infer_reply)
REST = Protocol(driver.rest, fleet.REST_INFER, fleet.rest_request, fleet.rest_reply)

ONE_MODEL = (0,) * len(fleet.ROWS)

_MAX_STOLEN, _TRIES = 0.03, 3


class Figures(NamedTuple):
    rate: float
    p50: float
    p99: float
    driver_load: float
    """The share of one core that the generator took."""

    def __str__(self) -> str:
        return f"{self.rate:,.0f}/s, p99 {self.p99 * 1e3:.2f} ms"


@dataclass(frozen=True)
class Effort:
    seconds: float
    repeats: int
    baseline: Path | None = None
    """A checkout of another version to compare with, in place of our own grpcio transport."""
    mlserver: Sequence[tuple[int, int]] = ()
    """The workers and batch sizes to try it with, if not all nine pairs."""


class Traffic:
    """Goes through `segments` once, over as many runs as that takes, and then starts again."""

    def __init__(
        self,
        address: str,
        protocol: Protocol,
        segments: Sequence[int] = ONE_MODEL,
        callers: int = 32,
    ) -> None:
        self._address, self._protocol, self._callers = address, protocol, callers
        messages = {key: protocol.request(*key) for key in {*_with_rows(segments)}}
        self._asked = [(key, messages[key]) for key in _with_rows(segments)]

    def run(self, seconds: float) -> Figures:
        protocol, messages = self._protocol, [message for _, message in self._asked]
        run = protocol.drive(self._address, protocol.path, messages, self._callers, seconds)
        for index, reply in run.replies.items() if protocol.reply else ():
            expected, got = fleet.answer(*self._asked[index][0]), protocol.reply(reply)
            if not math.isclose(got, expected, rel_tol=1e-9):
                raise RuntimeError(f"{self._address} answered {got}, and LightGBM {expected}")
        done = len(run.latencies) % len(self._asked)
        self._asked = self._asked[done:] + self._asked[:done]
        return Figures(run.rate, run.p50, run.p99, run.driver_seconds / run.seconds)


def compare(effort: Effort, *runs: Callable[[float], Figures]) -> list[Figures]:
    """Medians after a warm-up. The runs take turns, so that a noisy spell hits them all."""
    for run in runs:
        run(effort.seconds)
    rounds = [[unstolen(run, effort.seconds) for run in runs] for _ in range(effort.repeats)]
    return [Figures(*map(median, zip(*turns, strict=True))) for turns in zip(*rounds, strict=True)]


def unstolen(run: Callable[[float], Figures], seconds: float) -> Figures:
    """Repeat a run, whoever's it is, while a hypervisor gives the cores to other guests."""
    tries = []
    for _ in range(_TRIES):
        before = psutil.cpu_times()
        figures = run(seconds)
        after = psutil.cpu_times()
        stolen = (after.steal - before.steal) / (sum(after) - sum(before))
        if stolen <= _MAX_STOLEN:
            return figures
        tries.append((stolen, figures))
    print(f"the least disturbed of {_TRIES} runs lost {min(tries)[0]:.0%} of its time to the host")
    return min(tries)[1]


def _with_rows(segments: Sequence[int]) -> list[tuple[int, int]]:
    return [(segment, n % len(fleet.ROWS)) for n, segment in enumerate(segments)]
