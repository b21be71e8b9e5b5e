"""Advice as one HTML page that needs no script and no other file."""

from collections.abc import Callable, Iterable, Sequence
from html import escape
from importlib.resources import files
from string import Template

from hotset_core.sizes import format_size
from hotset_offline.simulation import wording
from hotset_offline.simulation.advice import Advice, Curve, Point
from hotset_offline.simulation.charts import Series, chart

_COLOURS = 7


def render_report(advice: Advice, config: str, notes: Iterable[str], *, has_costs: bool) -> str:
    curves = [*advice.curves, advice.lower_bound]
    styles = [f"c{n % _COLOURS}" for n in range(len(advice.curves))] + ["bound"]
    cost_title = "Time spent loading" if has_costs else "Models loaded"
    show_cost = wording.duration if has_costs else "{:,.0f}".format

    def lines(value: Callable[[Point], float]) -> list[Series]:
        return [
            Series(curve.policy, style, [(point.budget, value(point)) for point in curve.points])
            for curve, style in zip(curves, styles, strict=True)
        ]

    page = Template(files(__package__).joinpath("report.html").read_text("utf-8"))
    return page.substitute(
        trace=escape(advice.trace),
        summary=escape(wording.summary(advice)),
        limit=wording.limit_text(advice.memory_limit) if advice.reachable else "Out of reach",
        verdict=escape(wording.verdict(advice)),
        legend="".join(
            f'<li class="{style}">{escape(curve.policy)}</li>'
            for curve, style in zip(curves, styles, strict=True)
        ),
        hit_chart=chart(
            "Hit rate",
            lines(lambda point: point.hit_rate),
            lambda rate: f"{rate * 100:.3g}%",
            advice.target_hit_rate,
        ),
        cost_title=cost_title,
        cost_chart=chart(cost_title, lines(lambda point: point.load_time), show_cost),
        target=wording.target_text(advice),
        needs=_table(wording.NEEDS_HEADER, map(wording.needs, curves)),
        config=escape(config),
        hit_table=_table(*by_budget(curves, lambda point: f"{point.hit_rate:.1%}")),
        cost_table=_table(*by_budget(curves, lambda point: show_cost(point.load_time))),
        notes="".join(f"<li>{escape(note)}</li>" for note in notes),
    )


def by_budget(
    curves: Sequence[Curve], show: Callable[[Point], str]
) -> tuple[list[str], list[list[str]]]:
    """A header and rows: a row for each budget, and a column for each curve."""
    rows = zip(*(curve.points for curve in curves), strict=True)
    return (
        ["cache budget", *(curve.policy for curve in curves)],
        [[format_size(points[0].budget), *map(show, points)] for points in rows],
    )


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>\n"

    return f"<table>\n{row('th', header)}{''.join(row('td', cells) for cells in rows)}</table>"
