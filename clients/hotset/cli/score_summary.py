"""The summary of `hotset score`, as text and as JSON."""

from collections.abc import Iterator

from hotset.scoring import ScoreSummary
from hotset_core.batch import WARNING_KINDS
from hotset_core.errors import quoted
from hotset_offline.tables.streams import STANDARD

_SHOWN = 5


def advice(summary: ScoreSummary, *, escaped: bool) -> Iterator[str]:
    """Flags that this run's user may want."""
    if summary.failed_as_unreadable:
        yield (
            f"{_count(summary.failed_as_unreadable, 'row')} failed on an unreadable cell;"
            " --unreadable missing takes such cells as missing values"
        )
    if summary.formulas and escaped:
        yield f"escaped {_count(summary.formulas, 'cell')} that would have run as a formula"
    elif summary.formulas:
        yield (
            f"a spreadsheet would run {_count(summary.formulas, 'cell')} as a formula;"
            " --escape-formulas makes the output safe to open in one"
        )


def report(summary: ScoreSummary, output: str) -> dict[str, object]:
    return {
        "output": output,
        "release": summary.release,
        "rows": summary.rows,
        "priced": summary.priced,
        "fallback": summary.fallback,
        "out_of_range": summary.out_of_range,
        "unreadable": summary.unreadable,
        "all_null": summary.all_null,
        "failed": summary.failed,
        "resumed": summary.resumed,
        "empty_rows_skipped": summary.empty_rows_skipped,
        "formulas": summary.formulas,
        "seconds": round(summary.seconds, 3),
        "causes": [
            {"rows": rows, "error": error, "first": first}
            for rows, error, first in summary.causes()
        ],
        "unseen": [
            {"rows": rows, "feature": feature, "value": value}
            for rows, feature, value in summary.unseen()
        ],
        "warnings": [
            {"rows": rows, "kind": kind, "feature": feature}
            for kind in WARNING_KINDS
            for rows, feature in summary.warnings(kind)
        ],
        "notes": summary.notes,
    }


def lines(summary: ScoreSummary, output: str) -> Iterator[str]:
    target = "standard output" if output == STANDARD else output
    by = "" if summary.release is None else f", priced by release {summary.release}"
    width = len(f"{summary.rows:,}") + 2
    yield f"Wrote {_count(summary.rows, 'row')} to {target} in {summary.seconds:.1f} s{by}"
    yield f"{summary.priced:>{width},} priced, {summary.fallback:,} of them by a fallback model"
    yield f"{summary.failed:>{width},} failed"
    for rows, what in (
        (summary.out_of_range, "priced with a number out of range"),
        (summary.unreadable, "priced with an unreadable cell taken as missing"),
        (summary.all_null, "priced with every feature missing"),
        (summary.resumed, "taken over from the unfinished run"),
        (summary.empty_rows_skipped, "empty in the input, and left out"),
    ):
        if rows:
            yield f"{rows:>{width},} {what}"
    sections = {
        "Commonest failures, with the first row of each:": [
            (rows, f"{first}: {error}") for rows, error, first in summary.causes()
        ],
        "Commonest categories that the row's model was not trained on:": [
            (rows, f"{feature} {quoted(value)}") for rows, feature, value in summary.unseen()
        ],
        "Features most often out of range:": summary.warnings("out_of_range"),
        "Features most often missing:": summary.warnings("missing"),
    }
    for title, entries in sections.items():
        if entries:
            yield title
            yield from (f"{rows:>{width},} {what}" for rows, what in entries[:_SHOWN])
    for note in summary.notes:
        yield f"Note: {note}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
