"""`hotset train`."""

import math
from dataclasses import asdict
from typing import Annotated

import typer
from rich.progress import TaskID

from hotset.cli import options, table_flags
from hotset.cli.console import JsonFlag, print_json, print_table, progress_bar, say, split_names
from hotset_core.sizes import format_size
from hotset_offline.training.reading import Omission
from hotset_offline.training.report import Accuracy, Report

_FEW_HELD_OUT = 100
_KEYS_SHOWN = 6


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
    as_json: JsonFlag = False,
) -> None:
    """Train one model for each segment of a table, and publish them to a store."""
    if not split_names(segment_by):
        raise typer.BadParameter("name at least one column", param_hint="--segment-by")
    lowest = -math.inf if min_target is None else min_target
    if not lowest < (math.inf if max_target is None else max_target):
        raise typer.BadParameter("--min-target must be a number under --max-target")
    read_options = table_flags.read_options(encoding, delimiter, decimal, units, sheet, header_row)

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
            min_rows=min_rows,
            min_target=min_target,
            max_target=max_target,
            retire_absent=retire_absent,
            jobs=jobs,
            seed=seed,
            read_options=read_options,
            on_progress=show,
        )
    if as_json:
        print_json(asdict(report))
    else:
        _print_reading(report)
        _print_models(report, store, min_rows)
        _print_accuracy(report)


def _print_reading(report: Report) -> None:
    say(f"Learned {report.target} from {report.rows_used:,} of {report.rows_read:,} rows.")
    _print_omissions("Rows left out:", report.rows_left_out)
    _print_omissions("Cells taken as missing:", report.cells_unreadable)
    say("Features: " + ", ".join(f"{name} ({kind})" for name, kind in report.features.items()))
    if left_out := report.columns_left_out:
        say("Columns left out: " + ", ".join(f"{name} ({why})" for name, why in left_out.items()))


def _print_omissions(title: str, omissions: list[Omission]) -> None:
    if omissions:
        say(title)
        print_table(
            (), [(f"  {o.rows:,}", o.reason, f"as in {o.example}") for o in omissions], "><<"
        )


def _print_models(report: Report, store: str, min_rows: int) -> None:
    say(f"\nPublished {report.models:,} models ({format_size(report.model_bytes)}) to {store}.")
    say(
        f"Of {report.segments:,} segments, {report.segments - report.thin_segments:,} have their "
        f"own; {report.thin_segments:,} with under {min_rows} rows fall back to a parent or the "
        "global model."
    )
    if report.retired:
        say(f"Retired, for lack of rows: {_some(report.retired)}.")
        say("  They now fall back; `hotset models rollback` brings one back.")
    if report.stale:
        say(f"Not retrained, and still served from older models: {_some(report.stale)}.")
        say("  These files have no rows for them; --retire-absent makes them fall back.")


def _some(keys: list[str]) -> str:
    more = f" and {len(keys) - _KEYS_SHOWN:,} more" if len(keys) > _KEYS_SHOWN else ""
    return ", ".join(keys[:_KEYS_SHOWN]) + more


def _print_accuracy(report: Report) -> None:
    def row(name: str, accuracy: Accuracy) -> tuple[str, ...]:
        mae = f"{accuracy.mae:,.0f}" if accuracy.mae >= 100 else f"{accuracy.mae:.3g}"
        return name, mae, f"{accuracy.median_relative_error:.1%}", f"{accuracy.coverage:.1%}"

    say()
    print_table(
        (f"On {report.rows_held_out:,} held-out rows", "mean error", "median", "in 80% interval"),
        [row("per segment", report.per_segment), row("one global model", report.single_global)],
    )
    ours, single = report.per_segment.mae, report.single_global.mae
    if math.isclose(ours, single, rel_tol=0.001):
        say("The two are equally accurate.")
    else:
        winner = "Per-segment models win" if ours < single else "One global model wins"
        say(f"{winner}, with {1 - min(ours, single) / max(ours, single):.1%} less error.")
    if report.rows_held_out < _FEW_HELD_OUT:
        say("With so few rows, these figures and the intervals are rough.")
