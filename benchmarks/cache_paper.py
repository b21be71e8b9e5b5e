"""The experiments of Lykouris and Vassilvitskii (2018), on the public rebuild of their data.

python -m benchmarks.cache_paper [--quick]
"""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.cache_traces import print_table, public_traces, read_folder
from hotset_offline.simulation.replay import Trace, replay

SLOTS = {"brightkite": 10, "citibike": 100}
PAPER = {
    "lru": (1.280, 1.859),
    "marker": (1.310, 1.869),
    "blind-oracle:pleco": (2.049, 2.023),
    "predictive-marker:pleco": (1.266, 1.810),
}
POLICIES = [*PAPER, "predictive-marker:popularity", "predictive-marker:noisy"]
OURS = ["predictive-marker:lightgbm", "adaptive"]
SIGMAS = [0, 2, 5, 10, 20, 50]
PLOT = Path("docs/img/predictor-noise.png")


def misses(traces: list[Trace], policy: str, slots: int, **options: float) -> int:
    return sum(replay(trace, policy, slots, options=options).misses for trace in traces)


def print_ratios(folders: dict[str, list[Trace]], policies: list[str]) -> None:
    optima = {name: misses(traces, "belady", SLOTS[name]) for name, traces in folders.items()}

    def cells(policy: str) -> list[object]:
        row: list[object] = [f"`{policy}`"]
        for (name, traces), paper in zip(folders.items(), PAPER.get(policy, ("", "")), strict=True):
            row += [paper, misses(traces, policy, SLOTS[name]) / optima[name]]
        return row

    header = [
        "Misses over the optimum's",
        "BrightKite, paper",
        "Hotset",
        "CitiBike, paper",
        "Hotset",
    ]
    counts = ["`belady`, misses", "", optima["brightkite"], "", optima["citibike"]]
    print_table(header, [counts, *map(cells, policies)])


def plot_noise(folders: dict[str, list[Trace]]) -> None:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for axes, (name, traces) in zip(figure.subplots(1, 2), folders.items(), strict=True):
        slots = SLOTS[name]
        optimum = misses(traces, "belady", slots)
        for policy in "blind-oracle", "predictive-marker":
            ratios = [misses(traces, f"{policy}:noisy", slots, sigma=s) / optimum for s in SIGMAS]
            axes.plot(SIGMAS, ratios, marker="o", label=policy)
        for policy, dashes in ("lru", "--"), ("marker", ":"):
            ratio = misses(traces, policy, slots) / optimum
            axes.axhline(ratio, color="grey", linestyle=dashes, label=policy)
        axes.set(title=f"{name}, {slots} slots", xlabel="sigma of the log-normal noise")
    figure.axes[0].set_ylabel("misses over the optimum's")
    figure.axes[1].legend()
    PLOT.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(PLOT, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use the first file of each folder")
    parser.add_argument("--plot", action="store_true", help=f"draw {PLOT} instead of the table")
    parser.add_argument("--ours", action="store_true", help="the policies that the paper lacks")
    args = parser.parse_args()
    folders = {
        name: read_folder(public_traces() / name)[: 1 if args.quick else None] for name in SLOTS
    }
    if args.plot:
        plot_noise(folders)
    else:
        print_ratios(folders, OURS if args.ours else POLICIES)


if __name__ == "__main__":
    main()
