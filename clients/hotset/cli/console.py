"""How commands talk: reports on standard output, progress and complaints on standard error."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from rich.progress import Progress

FAILED, PARTLY_FAILED, INTERRUPTED = 1, 3, 130
"""Exit codes. Typer gives 2 for wrong usage."""

JsonFlag = Annotated[bool, typer.Option("--json", help="Print only JSON on standard output.")]


def printable(text: str) -> str:
    """Users' text, with nothing in it that a terminal would act on."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def say(text: str = "") -> None:
    print(printable(text))


def note(text: str) -> None:
    print(printable(text), file=sys.stderr)


def complain(text: str) -> None:
    note(f"error: {text}")


def print_json(report: object) -> None:
    print(json.dumps(_without_nan(report), indent=2))


def _without_nan(item: object) -> object:
    if isinstance(item, dict):
        return {key: _without_nan(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_without_nan(value) for value in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], align: str = "") -> None:
    """Print aligned columns. `align` has a `<` or `>` for each; by default, `<` then all `>`."""
    lines = [header, *rows] if header else list(rows)
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    sides = (align or "<").ljust(len(widths), ">")
    for line in lines:
        cells = zip(line, sides, widths, strict=True)
        say("  ".join(f"{cell:{side}{width}}" for cell, side, width in cells).rstrip())


def progress_bar() -> "Progress":
    """A bar that shows only on a terminal. A task's description may change to give its rate."""
    from rich import progress
    from rich.console import Console

    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        disable=not sys.stderr.isatty(),
    )


def split_names(text: str | None) -> list[str]:
    """The names in a comma-separated flag."""
    return [name.strip() for name in (text or "").split(",") if name.strip()]
