"""Draws each race's two rates."""

from collections.abc import Sequence

from matplotlib.figure import Figure

from benchmarks.serving.races import Row


def plot_rates(rows: Sequence[Row], file: str) -> None:
    races = [(row, row.rates) for row in rows if row.rates]
    figure = Figure(figsize=(9, 0.95 * len(races) + 0.5), layout="constrained")
    charts = figure.subplots(len(races), sharex=True, squeeze=False)[:, 0]
    for chart, (row, rates) in zip(charts, races, strict=True):
        names = ["Hotset", row.peer.replace("`", "").split(" and an LRU")[0]]
        chart.bar_label(chart.barh(names, rates, color=["#c2410c", "#94a3b8"]), fmt=" {:,.0f}")
        chart.set_title(row.work.replace("`", ""), loc="left", fontsize=10)
        chart.invert_yaxis()
        chart.margins(x=0.1)
        chart.tick_params(length=0, labelsize=9)
        chart.spines[:].set_visible(False)
    charts[-1].set_xlabel("calls or messages a second, 32 in flight")
    figure.savefig(file, dpi=90)
