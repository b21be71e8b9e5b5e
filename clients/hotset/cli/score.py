"""`hotset score`: price every row of a file."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from hotset.cli import console, options, table_flags
from hotset.cli.pricers import open_pricer
from hotset.scoring import Segmenting, Summary, score_files
from hotset.scoring.checkpoint import Checkpoint, folder_for
from hotset_core.errors import (
    DeadlineExceededError,
    InvalidArgumentError,
    UnavailableError,
    quoted,
)
from hotset_offline.tables.streams import STANDARD
from hotset_offline.tables.writers import FORMATS, writer_for

_SHOWN = 5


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
    segment_column: Annotated[
        str | None, typer.Option(metavar="NAME", help="A column of whole keys, such as vw/golf.")
    ] = None,
    segment_by: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="The columns that make up a key (default: the store's)."),
    ] = None,
    segment: Annotated[
        str | None, typer.Option(metavar="KEY", help="One segment for every row.")
    ] = None,
    no_fallback: Annotated[
        bool, typer.Option("--no-fallback", help="Fail rows whose segment has no model of its own.")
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
        segmenting = Segmenting(tuple(console.split_names(segment_by)), segment_column, segment)
    except InvalidArgumentError as error:
        raise typer.BadParameter(str(error)) from None
    reading = table_flags.read_options(encoding, delimiter, decimal, units, sheet, header_row)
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
            resume=resume,
            on_progress=on_progress,
        )
    if as_json:
        console.print_json(_report(summary, output))
    else:
        (console.note if output == STANDARD else console.say)("\n".join(_lines(summary, output)))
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
def _progress() -> Iterator[Callable[[Summary, int], None]]:
    started = time.monotonic()
    with console.progress_bar() as bar:
        task = bar.add_task("Reading", total=None)

        def show(summary: Summary, total: int) -> None:
            rate = (summary.rows - summary.resumed) / (time.monotonic() - started)
            text = f"{summary.rows:,} of {total:,} rows, {rate:,.0f} rows/s"
            bar.update(task, description=text, completed=summary.rows, total=total)

        yield show


def _report(summary: Summary, output: str) -> dict[str, object]:
    return {
        "output": output,
        "rows": summary.rows,
        "priced": summary.priced,
        "fallback": summary.fallback,
        "failed": summary.failed,
        "resumed": summary.resumed,
        "empty_rows_skipped": summary.empty_rows_skipped,
        "seconds": round(summary.seconds, 3),
        "causes": [
            {"rows": rows, "error": error, "first": first}
            for rows, error, first in summary.causes()
        ],
        "unseen": [
            {"rows": rows, "feature": feature, "value": value}
            for rows, feature, value in summary.unseen()
        ],
        "notes": summary.notes,
    }


def _lines(summary: Summary, output: str) -> Iterator[str]:
    target = "standard output" if output == STANDARD else output
    width = len(f"{summary.rows:,}") + 2
    plural = "s" * (summary.rows != 1)
    yield f"Wrote {summary.rows:,} row{plural} to {target} in {summary.seconds:.1f} s"
    yield f"{summary.priced:>{width},} priced, {summary.fallback:,} of them by a fallback model"
    yield f"{summary.failed:>{width},} failed"
    if summary.resumed:
        yield f"{summary.resumed:>{width},} taken over from the unfinished run"
    if summary.empty_rows_skipped:
        yield f"{summary.empty_rows_skipped:>{width},} empty in the input, and left out"
    if causes := summary.causes():
        yield "Commonest failures, with the first row of each:"
        for rows, error, first in causes[:_SHOWN]:
            yield f"{rows:>{width},} {first}: {error}"
    if unseen := summary.unseen():
        yield "Commonest categories that the row's model was not trained on:"
        for rows, feature, value in unseen[:_SHOWN]:
            yield f"{rows:>{width},} {feature} {quoted(value)}"
    for note in summary.notes:
        yield f"Note: {note}"
