"""`hotset score`: price every row of a file."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from hotset.cli import console, options, score_summary, table_flags
from hotset.cli.pricers import open_pricer
from hotset.scoring import ScoreSummary, score_files
from hotset.scoring.checkpoint import Checkpoint, folder_for
from hotset_core.errors import (
    DeadlineExceededError,
    InvalidArgumentError,
    UnavailableError,
)
from hotset_offline.tables.streams import STANDARD
from hotset_offline.tables.writers import FORMATS, writer_for


def command(
    files: Annotated[
        list[str],
        typer.Argument(
            metavar="FILE...",
            help='CSV, TSV, JSON, JSON Lines, Parquet or xlsx; "-" is standard input.',
        ),
    ],
    output: Annotated[
        str,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help='Its extension picks the format; "-" is standard output.',
        ),
    ],
    server: options.Server = None,
    store: Annotated[
        str | None,
        typer.Option(metavar="DIR", help="Score in this process, from this store, with no server."),
    ] = None,
    segment_column: options.SegmentColumn = None,
    segment_by: options.SegmentBy = None,
    segment: options.Segment = None,
    no_fallback: Annotated[
        bool, typer.Option("--no-fallback", help="Fail rows whose segment has no model of its own.")
    ] = False,
    release: options.Release = None,
    warnings: Annotated[
        bool,
        typer.Option("--warnings", help="Add a column of unseen, out-of-range and missing values."),
    ] = False,
    explain: Annotated[
        bool, typer.Option("--explain", help="Add columns of what each feature added or took.")
    ] = False,
    unreadable: options.Unreadable = "fail",
    escape_formulas: Annotated[
        bool,
        typer.Option("--escape-formulas", help="Make CSV or TSV safe to open in a spreadsheet."),
    ] = False,
    resume: Annotated[
        bool, typer.Option("--resume", help="Finish an interrupted run to the same output.")
    ] = False,
    output_format: Annotated[
        str | None,
        typer.Option("--format", metavar="NAME", help=f"The output's: {', '.join(FORMATS)}."),
    ] = None,
    encoding: table_flags.Encoding = None,
    delimiter: table_flags.Delimiter = None,
    decimal: table_flags.Decimal = None,
    units: table_flags.Units = None,
    sheet: table_flags.Sheet = None,
    header_row: table_flags.HeaderRow = None,
    columns: table_flags.Columns = None,
    token_file: options.TokenFile = None,
    tls_ca: options.TlsCa = None,
    tls_cert: options.TlsClientCert = None,
    tls_key: options.TlsClientKey = None,
    as_json: console.JsonFlag = False,
) -> None:
    """Price every row of one or more files.

    The output has the input's rows and cells as they came, then prediction, prediction_low,
    prediction_high, prediction_model and prediction_error. The exit code is 3 if any row failed.
    """
    if server and store:
        raise typer.BadParameter("pass either --server or --store, not both")
    if output == STANDARD and (as_json or resume):
        raise typer.BadParameter("--json and --resume need --output to name a file")
    try:
        writer_for(output, output_format)
    except InvalidArgumentError as error:
        raise typer.BadParameter(str(error)) from None
    segmenting = table_flags.segmenting(segment_by, segment_column, segment)
    reading = table_flags.read_options(
        encoding, delimiter, decimal, units, sheet, header_row, columns=columns
    )
    with (
        _offering_resume(output),
        open_pricer(
            server=server,
            store=store,
            token_file=token_file,
            tls_ca=tls_ca,
            tls_cert=tls_cert,
            tls_key=tls_key,
        ) as pricer,
        _progress() as on_progress,
    ):
        summary = score_files(
            pricer,
            files,
            output,
            segmenting=segmenting,
            options=reading,
            output_format=output_format,
            fallback=not no_fallback,
            release=release,
            explain=explain,
            warnings=warnings,
            unreadable=unreadable,
            escape_formulas=escape_formulas,
            resume=resume,
            on_progress=on_progress,
        )
    summary.notes += score_summary.advice(summary, escaped=escape_formulas)
    if as_json:
        console.print_json(score_summary.report(summary, output))
    else:
        show = console.note if output == STANDARD else console.say
        show("\n".join(score_summary.lines(summary, output)))
    if summary.failed:
        raise typer.Exit(console.PARTLY_FAILED)


@contextmanager
def _offering_resume(output: str) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, OSError, UnavailableError, DeadlineExceededError):
        if output != STANDARD and Checkpoint(folder_for(Path(output).resolve())).holds_prices():
            console.note("The prices so far are saved. To finish, run this again with --resume.")
        raise


@contextmanager
def _progress() -> Iterator[Callable[[ScoreSummary, int], None]]:
    started = time.monotonic()
    with console.progress_bar() as bar:
        task = bar.add_task("Reading", total=None)

        def show(summary: ScoreSummary, total: int) -> None:
            rate = (summary.rows - summary.resumed) / (time.monotonic() - started)
            text = f"{summary.rows:,} of {total:,} rows, {rate:,.0f} rows/s"
            bar.update(task, description=text, completed=summary.rows, total=total)

        yield show
