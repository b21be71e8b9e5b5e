"""`hotset train`."""

import math
import os
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer
from rich.progress import TaskID

from hotset.cli import options, table_flags
from hotset.cli.console import (
    FAILED,
    JsonFlag,
    print_json,
    print_table,
    progress_bar,
    say,
    split_names,
)
from hotset.cli.releases import ForceFlag, StageFlag, announce, release_json
from hotset_core.errors import InvalidArgumentError
from hotset_core.sizes import format_size
from hotset_offline.training import wording
from hotset_offline.training.page import render_page
from hotset_offline.training.reading import Omission
from hotset_offline.training.report import Report
from hotset_store.versioned import open_store


def command(
    files: Annotated[
        list[str], typer.Argument(metavar="FILE...", help='Tables to learn from; "-" is stdin.')
    ],
    segment_by: Annotated[
        str, typer.Option(metavar="A,B", help="The columns that name a segment, broadest first.")
    ],
    target: Annotated[str, typer.Option(metavar="NAME", help="The column to predict.")] = "price",
    store: options.Store = options.DEFAULT_STORE,
    features: Annotated[
        str | None, typer.Option(metavar="A,B", help="Learn from exactly these columns.")
    ] = None,
    ignore: Annotated[
        str | None, typer.Option(metavar="A,B", help="Never learn from these columns.")
    ] = None,
    numeric: Annotated[
        str | None, typer.Option(metavar="A,B", help="Read these columns as numbers.")
    ] = None,
    categorical: Annotated[
        str | None, typer.Option(metavar="A,B", help="Read these columns as categories.")
    ] = None,
    increasing: Annotated[
        str | None, typer.Option(metavar="A,B", help="The target never falls as these grow.")
    ] = None,
    decreasing: Annotated[
        str | None, typer.Option(metavar="A,B", help="The target never rises as these grow.")
    ] = None,
    unconstrained: Annotated[
        bool, typer.Option("--unconstrained", help="Constrain no feature that is not named.")
    ] = False,
    min_rows: Annotated[
        int, typer.Option(metavar="N", min=1, help="A segment with fewer rows falls back.")
    ] = 30,
    min_target: Annotated[
        float | None,
        typer.Option(metavar="X", help="The lowest believable target (default: judged)."),
    ] = None,
    max_target: Annotated[
        float | None,
        typer.Option(metavar="X", help="The highest believable target (default: judged)."),
    ] = None,
    retire_absent: Annotated[
        bool,
        typer.Option("--retire-absent", help="Stop serving segments that these files lack."),
    ] = False,
    stage: StageFlag = False,
    force: ForceFlag = False,
    page: Annotated[
        Path | None,
        typer.Option("--report", metavar="FILE.html", dir_okay=False, help="Write charts here."),
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=256, help="Threads (default: one for each core)."),
    ] = None,
    seed: Annotated[
        int, typer.Option(metavar="N", min=0, max=2**31 - 1, help="Seeds every random choice.")
    ] = 0,
    encoding: table_flags.Encoding = None,
    delimiter: table_flags.Delimiter = None,
    decimal: table_flags.Decimal = None,
    units: table_flags.Units = None,
    sheet: table_flags.Sheet = None,
    header_row: table_flags.HeaderRow = None,
    columns: table_flags.Columns = None,
    as_json: JsonFlag = False,
) -> None:
    """Train one model for each segment of a table, and publish them to a store."""
    if not split_names(segment_by):
        raise typer.BadParameter("name at least one column", param_hint="--segment-by")
    lowest = -math.inf if min_target is None else min_target
    if not lowest < (math.inf if max_target is None else max_target):
        raise typer.BadParameter("--min-target must be a number under --max-target")
    if both := set(split_names(increasing)).intersection(split_names(decreasing)):
        raise typer.BadParameter(f"{min(both)} cannot be both --increasing and --decreasing")
    read_options = table_flags.read_options(
        encoding, delimiter, decimal, units, sheet, header_row, columns
    )

    if page:
        _check_page(page, files)

    from hotset_offline.tables.streams import naming
    from hotset_offline.training.run import train

    with progress_bar() as bar:
        tasks: dict[str, TaskID] = {}

        def show(stage: str, done: int, total: int) -> None:
            if stage not in tasks:
                for earlier in tasks.values():
                    bar.update(earlier, visible=False)
                tasks[stage] = bar.add_task(stage, total=total)
            bar.update(tasks[stage], completed=done)

        report = train(
            files,
            segment_by=split_names(segment_by),
            target=target,
            store=store,
            features=split_names(features),
            ignore=split_names(ignore),
            numeric=split_names(numeric),
            categorical=split_names(categorical),
            increasing=split_names(increasing),
            decreasing=split_names(decreasing),
            unconstrained=unconstrained,
            min_rows=min_rows,
            min_target=min_target,
            max_target=max_target,
            retire_absent=retire_absent,
            stage=stage,
            force=force,
            jobs=jobs,
            seed=seed,
            read_options=read_options,
            on_progress=show,
        )
    destination = open_store(store)
    if as_json:
        print_json(_as_json(report) | {"release": release_json(destination, report.release)})
    else:
        _print_reading(report)
        _print_models(report, store, min_rows)
        say()
        announce(destination, report.release)
    if page:
        with naming(page):
            page.write_text(render_page(report, min_rows), "utf-8", "replace")
        if not as_json:
            say(f"The report is in {page}")
    if report.release.held and not stage:
        raise typer.Exit(FAILED)


def _check_page(page: Path, inputs: list[str]) -> None:
    """Refuse before training whatever would fail, or lose data, after it."""
    if not page.parent.is_dir():
        raise InvalidArgumentError(f"cannot write {page}: there is no folder {page.parent}")
    if not os.access(page if page.exists() else page.parent, os.W_OK):
        raise InvalidArgumentError(f"cannot write {page}: permission denied")
    if page.exists() and any(os.path.exists(file) and page.samefile(file) for file in inputs):
        raise InvalidArgumentError(f"{page} is a table to learn from; give --report another name")


def _as_json(report: Report) -> dict[str, object]:
    fields = asdict(report)
    del fields["review"], fields["plots"]
    return fields | {
        "by_segment": {key: figures._asdict() for key, figures in report.by_segment.items()},
        "comparison": [comparison._asdict() for comparison in report.review.comparisons],
    }


def _print_reading(report: Report) -> None:
    say(wording.learned(report))
    _print_omissions("Rows left out:", report.rows_left_out)
    _print_omissions("Cells taken as missing:", report.cells_unreadable)
    say("Features: " + ", ".join(f"{name} ({kind})" for name, kind in report.features.items()))
    if left_out := report.columns_left_out:
        say("Columns left out: " + ", ".join(f"{name} ({why})" for name, why in left_out.items()))
    say()
    print_table(wording.COLUMNS_HEADER, wording.column_rows(report), "<<<<")
    for text in report.notes:
        say(f"Note: {text}")


def _print_omissions(title: str, omissions: list[Omission]) -> None:
    if omissions:
        say(title)
        print_table(
            (), [(f"  {o.rows:,}", o.reason, f"as in {o.example}") for o in omissions], "><<"
        )


def _print_models(report: Report, store: str, min_rows: int) -> None:
    models = f"{report.models:,} models ({format_size(report.model_bytes)})"
    if report.release.staged:
        say(f"\nStored {models} in {store}.")
    else:
        say(f"\nPublished {models} to {store}.")
    for line in wording.segments(report, min_rows):
        say(line)
    for found in report.directions:
        say(wording.direction(report.target, found))
    say()
    print_table(*wording.accuracy_table(report))
    for line in wording.verdict(report):
        say(line)
    if not report.release.held:
        for line in wording.objections(report):
            say(line)
