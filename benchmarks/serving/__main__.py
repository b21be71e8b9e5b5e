import argparse
import signal
import sys
from pathlib import Path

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
        metavar=("WORKERS", "BATCH"),
        help="skip the search for its best",
    )
    arguments = parser.parse_args()
    mlserver = arguments.mlserver and tuple(arguments.mlserver)
    effort = Effort(1, 3 if arguments.quick else 7, arguments.baseline, mlserver)
    # Being told to stop must still end the servers.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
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
