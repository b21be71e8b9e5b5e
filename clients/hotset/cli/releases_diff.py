"""`hotset releases diff`: two releases' prices and errors on the same rows."""

from collections.abc import Iterator
from dataclasses import asdict

import typer

from hotset.cli import console
from hotset.cli.pricers import open_pricer
from hotset.scoring import ScoreSummary, Segmenting
from hotset.scoring.batch_builder import Unreadable
from hotset.scoring.comparison import Comparison, Difference, Target, compare
from hotset_core.errors import InvalidArgumentError, quoted
from hotset_offline.tables import ReadOptions, Table, open_table
from hotset_store.versioned import open_store


def report_difference(
    store: str,
    releases: tuple[int, int],
    files: list[str],
    reading: ReadOptions,
    segmenting: Segmenting,
    *,
    target: str | None,
    unreadable: Unreadable,
    top: int,
    as_json: bool,
) -> None:
    with open_pricer(store=store) as pricer, open_table(files, reading) as table:
        for release in releases:
            pricer.describe(release=release)  # Says so if it is not kept.
        truth, notes = _find_target(store, releases, table, target)
        found = compare(
            pricer,
            table,
            releases,
            segmenting=segmenting,
            target=truth,
            unreadable=unreadable,
            top=top,
        )
    if truth and found.overall and not found.overall.rows_with_target:
        notes.append(f"column {quoted(truth.column)} holds no price, so errors are not compared")
    found.notes.extend(notes)
    if as_json:
        console.print_json(_report(found, truth))
    else:
        _show(found, *releases)
    if found.a.failed or found.b.failed:
        raise typer.Exit(console.PARTLY_FAILED)


def _find_target(
    store: str, releases: tuple[int, int], table: Table, named: str | None
) -> tuple[Target | None, list[str]]:
    """The column of true prices, in the unit of the first release that was trained; and notes."""
    kept = open_store(store).releases
    summaries = (kept.summary(kept.get(number).pointer.trained) for number in releases)
    recorded = [Target(s.target, s.target_unit or None) for s in summaries if s and s.target]
    trained = recorded[0] if recorded else Target("price")
    notes = []
    if len(set(recorded)) > 1:
        targets = (
            f"{quoted(t.column)} in {t.unit}" if t.unit else quoted(t.column) for t in recorded
        )
        notes.append(f"the releases were trained on different targets: {' and '.join(targets)}")
    try:
        return trained._replace(column=table.find(named or trained.column)), notes
    except InvalidArgumentError:
        if named:
            raise
    absent = f"there is no column {quoted(trained.column)}, so errors are not compared"
    return None, [*notes, f"{absent}; --target names another"]


def _errs_less(difference: Difference, a: int | None, b: int | None) -> int | None:
    """By mean absolute error. None if there is no true price, or no difference."""
    first, second = difference.a.mae, difference.b.mae
    if first is None or second is None or not (difference.rose or difference.fell):
        return None
    return a if first < second else b if second < first else None


def _report(found: Comparison, target: Target | None) -> dict[str, object]:
    def side(summary: ScoreSummary) -> dict[str, object]:
        causes = [{"rows": n, "error": error, "first": at} for n, error, at in summary.causes()]
        counts = {"priced": summary.priced, "fallback": summary.fallback, "failed": summary.failed}
        return {"release": summary.release, **counts, "causes": causes}

    def figures(difference: Difference) -> dict[str, object]:
        return asdict(difference) | {
            "a": difference.a._asdict(),
            "b": difference.b._asdict(),
            "errs_less": _errs_less(difference, found.a.release, found.b.release),
        }

    return {
        "rows": found.a.rows,
        "target": target and target.column,
        "a": side(found.a),
        "b": side(found.b),
        "overall": found.overall and figures(found.overall),
        "segments": [{"segment": key} | figures(moved) for key, moved in found.segments.items()],
        "notes": found.notes,
    }


def _show(found: Comparison, a: int, b: int) -> None:
    overall = found.overall
    both = overall.rows if overall else 0
    console.say(
        f"Release {a} to release {b}, on the {both:,} of {found.a.rows:,} rows that both price"
    )
    if overall:
        console.say("\n".join(_verdict(overall, a, b)) + "\n")
        header = ["segment", "rows", f"median in {a}", f"in {b}", "median change", "mean move"]
        if overall.rows_with_target:
            header += [f"MAE of {a}", f"of {b}", "errs less"]
        listed = [("(all)", overall), *found.segments.items()]
        console.print_table(header, (_row(*entry, a, b)[: len(header)] for entry in listed))
    for summary in (found.a, found.b):
        if summary.failed:
            console.say(f"Release {summary.release} failed {summary.failed:,} of the rows:")
            for rows, error, first in summary.causes()[:3]:
                console.say(f"  {rows:,} {first}: {error}")
    for note in found.notes:
        console.say(f"Note: {note}")


def _verdict(overall: Difference, a: int, b: int) -> Iterator[str]:
    if not (overall.rose or overall.fell):
        yield "No price changes."
        return
    yield (
        f"{overall.rose:,} prices rise and {overall.fell:,} fall;"
        f" nine in ten move by {overall.p90_absolute_change:.1%} or less."
    )
    if (winner := _errs_less(overall, a, b)) is not None:
        best, other = (overall.a, overall.b) if winner == a else (overall.b, overall.a)
        yield (
            f"Release {winner} errs less on {overall.rows_with_target:,} known prices:"
            f" MAE {_amount(best.mae)} against {_amount(other.mae)},"
            f" median error {best.median_relative_error:.1%}"
            f" against {other.median_relative_error:.1%}."
        )


def _row(segment: str, moved: Difference, a: int, b: int) -> list[str]:
    winner = _errs_less(moved, a, b)
    return [
        *(segment, f"{moved.rows:,}", _amount(moved.a.median_price), _amount(moved.b.median_price)),
        *(f"{moved.median_change:+.1%}", f"{moved.mean_absolute_change:.1%}"),
        *(_amount(moved.a.mae), _amount(moved.b.mae), "-" if winner is None else str(winner)),
    ]


def _amount(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
