import argparse

from benchmarks.serving import growth, races
from benchmarks.serving.traffic import Effort

_PARTS = {
    part.__name__: part
    for part in (
        races.open_inference,
        races.own_protocol,
        races.many_models,
        races.disturbed_hits,
        races.idle,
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
    arguments = parser.parse_args()
    effort = Effort(seconds=1, repeats=3 if arguments.quick else 9)
    rows = [row for name in arguments.parts or _PARTS for row in _PARTS[name](effort)]
    print("\n| Work | Hotset | Against | Its figure | Ratio |\n|---|---|---|---|---|")
    for row in rows:
        print(f"| {' | '.join(row[:-1])} | {row.ratio:.2f} |")


if __name__ == "__main__":
    main()
