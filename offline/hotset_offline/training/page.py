"""A run's report as one HTML page that needs no other file."""

import base64
import hashlib
from collections.abc import Iterator, Mapping, Sequence
from html import escape

from hotset_core.sizes import format_size
from hotset_offline.reporting.charts import Axis, Series, chart
from hotset_offline.reporting.page import fill_template, list_items, read_resource, table
from hotset_offline.training import wording
from hotset_offline.training.report import Curve, Plots, Report
from hotset_store.versioned import Figures

_FEW_HELD_OUT = 10
_MAX_BARS = 8
_SEGMENT_HEADER = (
    "Segment",
    "rows",
    "held out",
    "median value",
    "mean error",
    "median error",
    "in 80% interval",
)


def render_page(report: Report, min_rows: int) -> str:
    script = read_resource(__package__, "report.js")
    release = report.release
    state = "held" if release.held else "staged" if release.staged else "live"
    shares = list(report.importance.items())[:_MAX_BARS]
    models = f"{report.models:,} models take {format_size(report.model_bytes)}."
    return fill_template(
        __package__,
        "report.html",
        title=escape(f"{report.target} by {', '.join(report.segment_by)}"),
        summary=escape(f"{wording.learned(report)} {models}"),
        state=state,
        headline=f"Release {release.number}: {state}",
        verdict=list_items([*wording.objections(report), *wording.verdict(report)]),
        scatter=_scatter(report.plots, report.target),
        accuracy=table(*wording.accuracy_table(report)),
        importance=_bars([(name, share, f"{share:.0%}") for name, share in shares]),
        few=str(_FEW_HELD_OUT),
        segments=_segments(report.by_segment),
        target=escape(report.target),
        curves="\n".join(_curve(curve, report.target) for curve in report.plots.curves),
        directions=list_items(wording.direction(report.target, d) for d in report.directions),
        comparison=_comparison(report),
        left_out=_left_out(report),
        columns=table(wording.COLUMNS_HEADER, wording.column_rows(report)),
        notes=list_items([*wording.segments(report, min_rows), *report.notes]),
        script=script,
        script_digest=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _scatter(plots: Plots, target: str) -> str:
    axis = Axis.proportional([*plots.true, *plots.predicted], wording.amount, f"true {target}")
    exact = Series("exact", "bound", [(axis.low, axis.low), (axis.high, axis.high)])
    points = list(zip(plots.true, plots.predicted, strict=True))
    cloud = Series("predicted", "cloud", points, joined=False)
    return chart("Predicted against true", [exact, cloud], axis, axis)


def _curve(curve: Curve, target: str) -> str:
    if curve.labels is None:
        # Years read better without a separator.
        show = "{:.6g}".format if max(map(abs, curve.values)) < 10_000 else wording.amount
        line = Series(target, "c0", list(zip(curve.values, curve.prices, strict=True)))
        x, y = Axis.linear(curve.values, show), Axis.linear(curve.prices, wording.amount)
        body = chart(f"{target} against {curve.feature}", [line], x, y)
    else:
        pairs = zip(curve.labels, curve.prices, strict=True)
        body = _bars([(label, price, wording.amount(price)) for label, price in pairs])
    return f"<section><h3>{escape(curve.feature)}</h3>\n{body}</section>"


def _bars(bars: Sequence[tuple[str, float, str]]) -> str:
    longest = max(abs(value) for _, value, _ in bars) or 1
    rows = (
        f'<tr><td>{escape(label)}</td><td><div style="width: {abs(value) / longest:.1%}"></div>'
        f"</td><td>{shown}</td></tr>\n"
        for label, value, shown in bars
    )
    return f'<table class="bars">\n{"".join(rows)}</table>'


def _segments(segments: Mapping[str, Figures]) -> str:
    def rank(key: str) -> tuple[bool, float]:
        figures = segments[key]
        return figures.rows_held_out < _FEW_HELD_OUT, -(figures.median_relative_error or 0)

    headings = "".join(f"<th><button>{name}</button></th>" for name in _SEGMENT_HEADER)
    rows = []
    for key in sorted(segments, key=rank):
        few = ' class="few"' if rank(key)[0] else ""
        rows.append(f"<tr{few}><td>{escape(key)}</td>{''.join(_cells(segments[key]))}</tr>\n")
    return f"<thead><tr>{headings}</tr></thead>\n<tbody>\n{''.join(rows)}</tbody>"


def _cells(figures: Figures) -> Iterator[str]:
    for value, show in (
        (figures.rows, "{:,}".format),
        (figures.rows_held_out, "{:,}".format),
        (figures.price_level, wording.amount),
        (figures.mae, wording.amount),
        (figures.median_relative_error, "{:.1%}".format),
        (figures.coverage, "{:.0%}".format),
    ):
        yield "<td></td>" if value is None else f'<td data-value="{value:.9g}">{show(value)}</td>'


def _comparison(report: Report) -> str:
    review = report.review
    if review.live is None:
        return "<p>No release was live.</p>"
    header = ("", f"release {review.live}", f"release {report.release.number} (this one)")
    return table(header, review.comparisons)


def _left_out(report: Report) -> str:
    rows = [
        *((f"{o.rows:,} rows", o.reason, o.example) for o in report.rows_left_out),
        *((f"{o.rows:,} cells", o.reason, o.example) for o in report.cells_unreadable),
        *((f"column {name}", why, "") for name, why in report.columns_left_out.items()),
    ]
    return table(("What", "why", "for example"), rows) if rows else "<p>Nothing.</p>"
