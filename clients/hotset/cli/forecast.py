"""`hotset forecast train|evaluate`."""

import math
import os
import re
from dataclasses import asdict, astuple
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from hotset.cli import table_flags as flags
from hotset.cli.console import (
    JsonFlag,
    note,
    print_json,
    print_table,
    progress_bar,
    say,
    split_names,
)
from hotset_core.errors import InvalidArgumentError, quoted, suggestion
from hotset_core.sizes import format_size
from hotset_offline.forecast_training.log import Log
from hotset_offline.forecast_training.reading import read_log
from hotset_offline.forecast_training.spec import NEEDS_TORCH, ForecasterSpec, can_train, require
from hotset_offline.tables.streams import naming
from hotset_server.forecast.scorers import SCORERS
from hotset_server.forecast.window import ForecastWindow

if TYPE_CHECKING:
    from hotset_offline.forecast_training.evaluation import Evaluation

command = typer.Typer(no_args_is_help=True, help="Learn which segments are about to be asked for.")

_DEFAULT = ForecasterSpec()
_DURATION = re.compile(r"([0-9]{1,9}) ?(s|m|min|h|d|)")
_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}

Logs = Annotated[
    list[str],
    typer.Argument(
        metavar="TRACE...",
        help="Recorded traces, time,key,count tables, or Wikipedia's pagecounts files.",
    ),
]
Bucket = Annotated[
    str, typer.Option(metavar="TIME", help="The length of a bucket, such as 30s, 15m or 1h.")
]
History = Annotated[int, typer.Option(metavar="N", help="The buckets that a model looks back on.")]
Horizon = Annotated[int, typer.Option(metavar="N", help="The buckets that it looks ahead.")]
EmptyBuckets = Annotated[
    Literal["gap", "zero"],
    typer.Option(help="Whether a bucket with no request at all went unlogged, or was quiet."),
]
MaxExamples = Annotated[
    int, typer.Option(metavar="N", min=200, help="The most windows to sample from a period.")
]
Epochs = Annotated[int, typer.Option(metavar="N", min=1, help="The most passes for a network.")]
PaperSizes = Annotated[
    bool, typer.Option("--paper-sizes", help="Use the paper's layers, batches and learning rate.")
]
Seed = Annotated[int, typer.Option(metavar="N", min=0, max=2**31 - 1, help="Fixes the sampling.")]
Domain = Annotated[
    str | None, typer.Option(metavar="A,B", help="Of pagecounts, only these domains, such as en.")
]


@command.command()
def train(
    logs: Logs,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="Where to write.")
    ] = Path("hotset.forecaster"),
    model: Annotated[
        str, typer.Option(metavar="NAME", help=f"One of {', '.join(SCORERS)}.")
    ] = _DEFAULT.model,
    bucket: Bucket = "1h",
    history: History = _DEFAULT.window.history,
    horizon: Horizon = _DEFAULT.window.horizon,
    empty_buckets: EmptyBuckets = "gap",
    max_examples: MaxExamples = _DEFAULT.max_examples,
    epochs: Epochs = _DEFAULT.epochs,
    paper_sizes: PaperSizes = False,
    seed: Seed = 0,
    domain: Domain = None,
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    sheet: flags.Sheet = None,
    header_row: flags.HeaderRow = None,
    columns: flags.Columns = None,
    json: JsonFlag = False,
) -> None:
    """Train a forecaster on a log, for a server to run."""
    window = _window(bucket, history, horizon, empty_buckets)
    spec = ForecasterSpec(_model(model), window, max_examples, epochs, paper_sizes, seed)
    _check_output(output, logs)
    options = flags.read_options(encoding, delimiter, decimal, None, sheet, header_row, columns)
    log = read_log(logs, window.bucket, options, split_names(domain), note)

    from hotset_offline.forecast_training import training

    facts = _describe(log, window)
    split = training.training_split(log, spec, len(log))
    with progress_bar() as bar:
        task = bar.add_task(f"Training {model}", total=1)
        data = training.train(split, spec, lambda done: bar.update(task, completed=done)).dumps()
    _write(output, data)
    if json:
        outcome = {"model": model, "output": str(output), "bytes": len(data)}
        print_json(facts | outcome | {"training_examples": len(split.fit)})
        return
    say(_overview(facts))
    say(f"Trained {model} on {len(split.fit):,} windows: {output}, {format_size(len(data))}.")
    say("See whether it pays, on a later trace:")
    say(f"  hotset simulate TRACE --policy lru,lru:forecast --budget SIZE --forecaster {output}")


@command.command()
def evaluate(
    logs: Logs,
    model: Annotated[
        str | None, typer.Option(metavar="A,B", help=f"Of {', '.join(SCORERS)} (default: all).")
    ] = None,
    test_share: Annotated[
        float, typer.Option(metavar="X", help="The share of the time, at the end, to test on.")
    ] = 0.3,
    bucket: Bucket = "1h",
    history: History = _DEFAULT.window.history,
    horizon: Horizon = _DEFAULT.window.horizon,
    empty_buckets: EmptyBuckets = "gap",
    max_examples: MaxExamples = _DEFAULT.max_examples,
    epochs: Epochs = _DEFAULT.epochs,
    paper_sizes: PaperSizes = False,
    seed: Seed = 0,
    domain: Domain = None,
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    sheet: flags.Sheet = None,
    header_row: flags.HeaderRow = None,
    columns: flags.Columns = None,
    json: JsonFlag = False,
) -> None:
    """Compare the models on the end of a log."""
    if not 0 < test_share < 1:
        raise typer.BadParameter("give a share between 0 and 1", param_hint="--test-share")
    window = _window(bucket, history, horizon, empty_buckets)
    spec = ForecasterSpec(_DEFAULT.model, window, max_examples, epochs, paper_sizes, seed)
    models = [_model(name) for name in dict.fromkeys(split_names(model))] or _trainable()
    options = flags.read_options(encoding, delimiter, decimal, None, sheet, header_row, columns)
    log = read_log(logs, window.bucket, options, split_names(domain), note)

    from hotset_offline.forecast_training import evaluation

    facts = _describe(log, window)
    with progress_bar() as bar:
        task = bar.add_task("Sampling windows", total=len(models))

        def advance(name: str, done: float) -> None:
            bar.update(task, description=f"Training {name}", completed=models.index(name) + done)

        result = evaluation.evaluate(log, spec, models, test_share, advance)
    if json:
        print_json(facts | asdict(result))
    else:
        say(_overview(facts))
        _print_marks(result)


def _window(bucket: str, history: int, horizon: int, empty_buckets: str) -> ForecastWindow:
    if not (found := _DURATION.fullmatch(bucket.strip().lower())):
        raise typer.BadParameter(
            f"{quoted(bucket)} is not a whole length of time, such as 30s, 15m or 1h",
            param_hint="--bucket",
        )
    try:
        return ForecastWindow(
            int(found[1]) * _SECONDS[found[2]], history, horizon, empty_buckets == "gap"
        )
    except InvalidArgumentError as error:
        raise typer.BadParameter(str(error)) from None


def _model(name: str) -> str:
    if name not in SCORERS:
        hint = suggestion(name, SCORERS) or f"; choose from {', '.join(SCORERS)}"
        raise typer.BadParameter(f"there is no model {quoted(name)}{hint}", param_hint="--model")
    require(name)
    return name


def _trainable() -> list[str]:
    if missing := [name for name in SCORERS if not can_train(name)]:
        note(f"Leaving out {', '.join(missing)}: they need {NEEDS_TORCH}")
    return [name for name in SCORERS if name not in missing]


def _check_output(output: Path, logs: list[str]) -> None:
    """Before the training, which may be long."""
    if not output.exists():
        if not os.access(output.parent, os.W_OK):
            raise typer.BadParameter(f"cannot write in {output.parent}", param_hint="--output")
    elif not output.is_file():
        raise typer.BadParameter(f"{output} is not a plain file", param_hint="--output")
    elif any(os.path.exists(path) and output.samefile(path) for path in logs):
        raise typer.BadParameter("it would overwrite a log", param_hint="--output")


def _write(output: Path, data: bytes) -> None:
    """In one step, so that a server that is starting finds the old file or the new."""
    draft = output.with_name(f".{output.name}.{os.getpid()}")
    try:
        with naming(output):
            draft.write_bytes(data)
        draft.replace(output)
    finally:
        draft.unlink(missing_ok=True)


def _describe(log: Log, window: ForecastWindow) -> dict[str, float | str]:
    if log.key_share < 1:
        note(f"The log is large, so one key in {round(1 / log.key_share):,} is used.")
    return {
        "keys": int(log.keys[-1]) + 1,
        "key_share": log.key_share,
        "requests": round(float(log.counts.sum(dtype=float))),
        "bucket_seconds": window.bucket,
        "buckets": len(log),
        "gaps": len(log) - int(log.logged(window).sum()),
    }


def _overview(facts: dict[str, float | str]) -> str:
    return (
        "{requests:,} requests for {keys:,} keys, in {buckets:,} buckets of {bucket_seconds:,} s"
        " ({gaps:,} of them gaps)."
    ).format_map(facts)


def _print_marks(result: "Evaluation") -> None:
    say(
        f"Trained on {result.training_examples:,} windows and tested on {result.test_examples:,} "
        f"later ones, of which {result.positive_share:.1%} were followed by a request.\n"
    )
    print_table(
        ["model", "accuracy", "precision", "recall", "at 80% recall*", "at rule's recall*"],
        [
            [name, *(f"{share:.1%}" if math.isfinite(share) else "-" for share in shares)]
            for name, *shares in map(astuple, result.models)
        ],
    )
    say("\n* Precision, at a threshold read from the test period's own curve.")
    say(
        f"Left out: {result.unforeseeable_share:.1%} of arrivals, by keys with no request in their "
        "window."
    )
