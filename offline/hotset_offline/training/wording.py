"""The sentences and tables that a run's text report and its page share."""

import math
from collections.abc import Iterator, Sequence

from hotset_offline.training.report import Accuracy, Direction, Report

_FEW_HELD_OUT = 100
_KEYS_SHOWN = 6

COLUMNS_HEADER = ("Column", "read as", "for example", "becomes")


def amount(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def some(keys: Sequence[str]) -> str:
    more = f" and {len(keys) - _KEYS_SHOWN:,} more" if len(keys) > _KEYS_SHOWN else ""
    return ", ".join(keys[:_KEYS_SHOWN]) + more


def learned(report: Report) -> str:
    unit = f" (in {report.target_unit})" if report.target_unit else ""
    return f"Learned {report.target}{unit} from {report.rows_used:,} of {report.rows_read:,} rows."


def column_rows(report: Report) -> list[tuple[str, ...]]:
    return [(each.column, each.read_as, each.example, each.value) for each in report.columns]


def direction(target: str, found: Direction) -> str:
    usual, other = ("rises", "falls") if found.direction == "increasing" else ("falls", "rises")
    cost = f"{found.cost:.1%} more error" if found.cost >= 0.0005 else "no more error"
    if found.constrained:
        how = ", as asked" if found.asked else ""
        return f"{target} never {other} with {found.feature}{how} ({cost} in a trial)."
    flag = f"--{found.direction} {found.feature}"
    return f"{target} mostly {usual} with {found.feature}; {flag} makes sure ({cost} in a trial)."


def segments(report: Report, min_rows: int) -> Iterator[str]:
    yield (
        f"Of {report.segments:,} segments, {report.thin_segments:,} have under {min_rows} rows and "
        "fall back to a parent or the global model."
    )
    if report.global_copies:
        yield (
            "The global model does better than their own for these, which share it: "
            f"{some(report.global_copies)}."
        )
    if report.global_fallbacks:
        yield (
            "The global model does better than their own for these, which fall back to it: "
            f"{some(report.global_fallbacks)}."
        )
    if report.retired:
        yield f"This release retires, so that they fall back: {some(report.retired)}."
    if report.stale:
        yield (
            f"Not retrained, and still served from older models: {some(report.stale)}. These "
            "files have no rows for them; --retire-absent makes them fall back."
        )
    if report.optional_features:
        yield (
            f"Callers may leave out {some(report.optional_features)}: such rows are priced with "
            "it missing, and a warning."
        )


def accuracy_table(report: Report) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    def row(name: str, found: Accuracy) -> tuple[str, ...]:
        shares = (found.median_relative_error, found.coverage)
        return name, amount(found.mae), *(f"{share:.1%}" for share in shares)

    return (
        (f"On {report.rows_held_out:,} held-out rows", "mean error", "median", "in 80% interval"),
        [row("per segment", report.per_segment), row("one global model", report.single_global)],
    )


def verdict(report: Report) -> Iterator[str]:
    ours, single = report.per_segment.mae, report.single_global.mae
    if math.isclose(ours, single, rel_tol=0.001):
        yield "The two are equally accurate."
    else:
        winner = "Per-segment models win" if ours < single else "One global model wins"
        yield f"{winner}, with {1 - min(ours, single) / max(ours, single):.1%} less error."
    if report.rows_held_out < _FEW_HELD_OUT:
        yield "With so few rows, these figures and the intervals are rough."


def objections(report: Report) -> list[str]:
    """What the checks had against the release."""
    prefix = "" if report.release.held else "Overruled by --force: "
    return [prefix + reason.message for reason in report.review.reasons]
