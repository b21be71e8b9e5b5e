import argparse
import os
import signal
from contextlib import suppress
from pathlib import Path

import psutil

from benchmarks.serving import crowds, growth, races
from benchmarks.serving.plot import plot_rates
from benchmarks.serving.races import Row
from benchmarks.serving.traffic import Effort

_PARTS = {
    part.__name__: part
    for part in (
        races.open_inference,
        races.own_protocol,
        races.many_models,
        races.disturbed_hits,
        races.idle,
        crowds.crowds,
        growth.more_models,
        growth.more_callers,
        growth.more_rows,
        growth.cold_loads,
    )
}


def _stop(*_: object) -> None:
    """End the servers and leave at once: an exception raised within grpcio can deadlock it."""
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            child.kill()
    os._exit(1)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.serving")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(_PARTS)}")
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--plot", metavar="FILE", help="draw the rates of calls")
    parser.add_argument(
        "--baseline", type=Path, metavar="DIR", help="a built checkout to compare with"
    )
    parser.add_argument(
        "--mlserver",
        type=int,
        nargs=2,
        action="append",
        default=[],
        metavar=("WORKERS", "BATCH"),
        help="try only these settings of MLServer; may be repeated",
    )
    arguments = parser.parse_args()
    mlserver = [*map(tuple, arguments.mlserver)]
    effort = Effort(1, 3 if arguments.quick else 7, arguments.baseline, mlserver)
    signal.signal(signal.SIGTERM, _stop)
    rows: list[Row] = []
    for name in arguments.parts or _PARTS:
        for row in _PARTS[name](effort):
            print(row.markdown, flush=True)
            rows.append(row)
    print("\n| Work | Hotset | Against | Its figure | Ratio |\n|---|---|---|---|---|")
    print(*(row.markdown for row in rows), sep="\n")
    if arguments.plot:
        plot_rates(rows, arguments.plot)


if __name__ == "__main__":
    main()
