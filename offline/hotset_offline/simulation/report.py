"""Advice as one HTML page that needs no script and no other file."""

from collections.abc import Callable, Iterable, Sequence
from html import escape

from hotset_core.sizes import format_size
from hotset_offline.reporting.charts import Axis, Series, Show, chart
from hotset_offline.reporting.page import fill_template, list_items, table
from hotset_offline.simulation import wording
from hotset_offline.simulation.advice import Advice, Curve, Point
from hotset_offline.simulation.durations import format_duration

_COLOURS = 7


def render_report(advice: Advice, config: str, notes: Iterable[str]) -> str:
    curves = [*advice.curves, advice.lower_bound]
    styles = [f"c{n % _COLOURS}" for n in range(len(advice.curves))] + ["bound"]
    timed = advice.call_time is not None
    cost_title = wording.CALL_TIME if timed else "Models loaded"
    show_cost = format_duration if timed else "{:,.0f}".format

    def cost(point: Point) -> float:
        return point.misses if point.call_time is None else point.call_time

    def plot(
        title: str, value: Callable[[Point], float], show: Show, target: float | None = None
    ) -> str:
        lines = [
            Series(wording.label(curve), style, [(p.budget, value(p)) for p in curve.points])
            for curve, style in zip(curves, styles, strict=True)
        ]
        points = [point for curve in curves for point in curve.points]
        x = Axis.of_bytes([point.budget for point in points], "cache budget")
        y = Axis.linear([0, target or 0, *map(value, points)], show)
        return chart(title, lines, x, y, target)

    return fill_template(
        __package__,
        "report.html",
        trace=escape(advice.trace),
        summary=escape(wording.summary(advice)),
        limit=wording.limit_text(advice.memory_limit) if advice.reachable else "Out of reach",
        verdict=escape(wording.verdict(advice)),
        legend="".join(
            f'<li class="{style}">{escape(wording.label(curve))}</li>'
            for curve, style in zip(curves, styles, strict=True)
        ),
        hit_chart=plot(
            "Hit rate",
            lambda point: point.hit_rate,
            lambda rate: f"{rate * 100:.3g}%",
            advice.target_hit_rate,
        ),
        cost_title=cost_title,
        cost_chart=plot(cost_title, cost, show_cost),
        target=wording.target_text(advice),
        needs=table(*wording.needs(advice)),
        config=escape(config),
        hit_table=table(*by_budget(curves, lambda point: f"{point.hit_rate:.1%}")),
        cost_table=table(*by_budget(curves, lambda point: show_cost(cost(point)))),
        notes=list_items(notes),
    )


def by_budget(
    curves: Sequence[Curve], show: Callable[[Point], str]
) -> tuple[list[str], list[list[str]]]:
    """A header and rows: a row for each budget, and a column for each curve."""
    rows = zip(*(curve.points for curve in curves), strict=True)
    return (
        ["cache budget", *map(wording.label, curves)],
        [[format_size(points[0].budget), *map(show, points)] for points in rows],
    )
