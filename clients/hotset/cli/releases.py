"""`hotset releases`: seeing, promoting and undoing what publishers have done to a store."""

import shlex
from typing import Annotated, Any

import typer

from hotset.cli import options, table_flags
from hotset.cli.console import PARTLY_FAILED, JsonFlag, complain, print_json, print_table, say
from hotset.cli.options import DEFAULT_STORE, Store
from hotset.cli.store_text import FIGURES_HEADER, count, figure_cells, timestamp
from hotset_core.keys import GLOBAL
from hotset_core.sizes import format_size
from hotset_store import versioned
from hotset_store.versioned import Release, Summary, open_store
from hotset_store.versioned.releases import state_of

command = typer.Typer(help="List, compare, promote and roll back releases.", no_args_is_help=True)

StageFlag = Annotated[bool, typer.Option("--stage", help="Store the release without going live.")]
ForceFlag = Annotated[bool, typer.Option("--force", help="Go live even if a check would hold it.")]
Number = Annotated[int, typer.Argument(metavar="N", min=0, help="The release's number.")]

_SEGMENTS_SHOWN = 10
_FILES_SHOWN = 10


@command.command("list")
def list_(
    limit: Annotated[int, typer.Option(min=1, help="How many, beside live and staged ones.")] = 50,
    store: Store = DEFAULT_STORE,
    as_json: JsonFlag = False,
) -> None:
    """List the releases that are kept, newest first."""
    opened = open_store(store)
    found = list(opened.releases.newest(limit))
    releases = [_describe(opened, item) for item in found if isinstance(item, Release)]
    if as_json:
        print_json(releases)
    else:
        header = ("release", "state", "time", "command", "published", "retired")
        print_table(header, ([_cell(r[name]) for name in header] for r in releases), "><<<>>")
        if (more := len(opened.releases.manifest.kept) - len(found)) > 0:
            say(f"and {more:,} more; raise --limit to see them")
    damaged = [item for item in found if not isinstance(item, Release)]
    for error in damaged:
        complain(str(error))
    if damaged:
        raise typer.Exit(PARTLY_FAILED)


@command.command()
def show(number: Number, store: Store = DEFAULT_STORE, as_json: JsonFlag = False) -> None:
    """Show a release's inputs, figures and checks."""
    opened = open_store(store)
    release = opened.releases.get(number)
    summary = opened.releases.summary(number) or Summary()
    facts = _describe(opened, release)
    if as_json:
        rows = summary.overall and summary.overall.rows
        print_json(facts | {"rows": rows} | summary.to_json())
        return
    facts |= {"held": None, "target": summary.target}
    print_table((), ((name, _cell(v)) for name, v in facts.items() if v is not None), "<<")
    if not number:
        say("It is what the store held before it had releases, so no more is known of it.")
    for reason in release.held:
        say(f"held because {reason.message}")
    _show_summary(summary)


@command.command()
def promote(number: Number, store: Store = DEFAULT_STORE, as_json: JsonFlag = False) -> None:
    """Make a staged or held release live.

    If others have gone live since, its changes are made on top of theirs, as a new release.
    """
    opened = open_store(store)
    release = opened.releases.promote(number)
    if as_json:
        print_json(release_json(opened, release))
    elif release.number == number:
        say(f"release {number} is live")
    else:
        say(
            f"release {release.number} is live: it has the changes of release {number} on top of "
            f"release {release.parent}, which had gone live since"
        )


@command.command()
def rollback(
    to: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="By default, the one before.")
    ] = None,
    store: Store = DEFAULT_STORE,
    as_json: JsonFlag = False,
) -> None:
    """Undo the live release, or go back to an earlier one."""
    opened = open_store(store)
    before = opened.release
    release = opened.releases.rollback(to)
    if as_json:
        print_json(release_json(opened, release))
    else:
        in_place = "already" if release.number == before else f"in place of release {before}"
        say(f"release {release.number} is live {in_place}")


@command.command()
def discard(number: Number, store: Store = DEFAULT_STORE, as_json: JsonFlag = False) -> None:
    """Give up a staged or held release.

    The next prune deletes its models.
    """
    open_store(store).releases.discard(number)
    if as_json:
        print_json({"discarded": number})
    else:
        say(f"discarded release {number}")


@command.command()
def diff(
    a: Annotated[int, typer.Argument(metavar="A", min=0, help="A release, such as the live one.")],
    b: Annotated[int, typer.Argument(metavar="B", min=0, help="Another, such as a staged one.")],
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="The rows to price.")],
    store: Store = DEFAULT_STORE,
    target: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The column of true prices (default: as in training)."),
    ] = None,
    top: Annotated[int, typer.Option(metavar="N", min=0, help="How many segments to list.")] = 10,
    segment_column: options.SegmentColumn = None,
    segment_by: options.SegmentBy = None,
    segment: options.Segment = None,
    unreadable: options.Unreadable = "fail",
    encoding: table_flags.Encoding = None,
    delimiter: table_flags.Delimiter = None,
    decimal: table_flags.Decimal = None,
    units: table_flags.Units = None,
    sheet: table_flags.Sheet = None,
    header_row: table_flags.HeaderRow = None,
    columns: table_flags.Columns = None,
    as_json: JsonFlag = False,
) -> None:
    """Price files by two releases, and show how prices move and which release errs less.

    Judge errors on rows that neither was trained on. The exit code is 3 if any row failed.
    """
    # The other commands need no Polars, which takes longer to import than they take to run.
    from hotset.cli.releases_diff import report_difference

    report_difference(
        store,
        (a, b),
        files,
        table_flags.read_options(encoding, delimiter, decimal, units, sheet, header_row, columns),
        table_flags.segmenting(segment_by, segment_column, segment),
        target=target,
        unreadable=unreadable,
        top=top,
        as_json=as_json,
    )


def release_json(store: versioned.Store, release: Release) -> dict[str, Any]:
    """What a command reports of the release that it has just committed or made live."""
    state = ("held" if release.held else "staged") if release.staged else "live"
    if release.number == store.releases.manifest.live.number:
        state = "live"
    report = _describe(store, release) | {"state": state}
    return report if state == "live" else report | {"promote": _promote_command(store, release)}


def announce(store: versioned.Store, release: Release) -> None:
    """Say what became of a release that has just been committed."""
    changes = f"{count(release.published, 'model')} published, {release.retired:,} retired"
    if not release.staged:
        say(f"release {release.number} is live: {changes}")
        return
    state = "held" if release.held else "staged"
    live = f"; release {release.parent} stays live" if release.parent else ""
    say(f"release {release.number} is {state}, and is not live{live}")
    for reason in release.held:
        say(f"  - {reason.message}")
    say(f"to make it live: {_promote_command(store, release)}")


def _promote_command(store: versioned.Store, release: Release) -> str:
    return f"hotset releases promote {release.number} --store {shlex.quote(store.blobs.location)}"


def _describe(store: versioned.Store, release: Release) -> dict[str, Any]:
    recorded = release.time is not None
    return {
        "release": release.number,
        "state": state_of(release, store.releases.manifest),
        "time": release.time and timestamp(release.time),
        "command": release.command or None,
        "parent": release.parent,
        "published": release.published if recorded else None,
        "retired": release.retired if recorded else None,
        "held": [reason._asdict() for reason in release.held],
    }


def _cell(value: object) -> str:
    return "-" if value is None else str(value)


def _show_summary(summary: Summary) -> None:
    if files := summary.files:
        say()
        rows = (
            (file.name, _cell(file.bytes and format_size(file.bytes)), _cell(file.sha256))
            for file in files[:_FILES_SHOWN]
        )
        print_table(("file", "size", "SHA-256"), rows, "<><")
        _say_rest(len(files) - _FILES_SHOWN)
    if summary.features:
        say()
        features = sorted(summary.features, key=lambda feature: -feature.importance)
        cells = ((f.name, f.kind, f"{f.importance:.1%}", f"{f.fill_rate:.1%}") for f in features)
        print_table(("feature", "kind", "importance", "filled"), cells, "<<>>")
    if summary.overall:
        say()
        segments = [item for item in summary.segments.items() if item[0] != GLOBAL]
        segments.sort(key=lambda item: -item[1].rows)
        shown = [("(all rows)", summary.overall), *segments[:_SEGMENTS_SHOWN]]
        print_table(("segment", *FIGURES_HEADER), ((key, *figure_cells(f)) for key, f in shown))
        _say_rest(len(segments) - _SEGMENTS_SHOWN)


def _say_rest(more: int) -> None:
    if more > 0:
        say(f"and {more:,} more, which --json lists")
