"""`hotset import`."""

import os
import shlex
from collections import Counter
from dataclasses import asdict
from typing import Annotated

import typer

from hotset.cli import console, options
from hotset_core.errors import quoted
from hotset_core.keys import split_key
from hotset_offline.importing.run import ImportedFile, find_files, import_files
from hotset_store.versioned import open_store

_STATUSES = ("packed", "joblib", "failed", "skipped")
_LISTED_PACKED = 20


def command(
    path: Annotated[
        str, typer.Argument(metavar="PATH", help="A .joblib, .pkl or LightGBM .txt, or a folder.")
    ],
    store: options.Store = options.DEFAULT_STORE,
    segment: Annotated[
        str | None,
        typer.Option(
            metavar="KEY",
            help="The file's segment (\"*\" is the global model), or the parent of a folder's. "
            "By default vw/golf.joblib is vw/golf.",
        ),
    ] = None,
    segment_by: Annotated[
        str | None,
        typer.Option(metavar="COLUMNS", help="The columns that keys are made of: make,model."),
    ] = None,
    as_json: console.JsonFlag = False,
) -> None:
    """Publish your own joblib, pickle and LightGBM files to a store.

    Each is packed if that gives the same predictions, and otherwise kept as joblib.
    A pickle is code, which importing runs: import only files that you trust.
    """
    if segment is not None and not segment.strip():
        raise typer.BadParameter('it is empty; the global model is "*"', param_hint="--segment")
    if segment_by is not None and not console.split_names(segment_by):
        raise typer.BadParameter("it names no column", param_hint="--segment-by")
    if os.path.isdir(path) and os.path.realpath(path) == os.path.realpath(store):
        raise typer.BadParameter("give the store a directory of its own", param_hint="--store")

    entries = find_files(path, segment)
    opened = open_store(store, create=True)
    if segment_by:
        opened.set_segment_by(console.split_names(segment_by))
    with console.progress_bar() as bar:
        task = bar.add_task("Importing", total=sum(e.status == "waiting" for e in entries))
        import_files(entries, opened, lambda: bar.advance(task))
    _warn_of_deep_keys(entries, opened.segment_by)

    found: Counter[str] = Counter(entry.status for entry in entries)
    counts = {status: found[status] for status in _STATUSES}
    if as_json:
        console.print_json({"store": store, **counts, "files": [asdict(e) for e in entries]})
    else:
        _report(entries, counts, store)
    if counts["failed"]:
        raise typer.Exit(console.PARTLY_FAILED if os.path.isdir(path) else console.FAILED)


def _warn_of_deep_keys(entries: list[ImportedFile], segment_by: tuple[str, ...]) -> None:
    for entry in entries:
        if entry.version and 0 < len(segment_by) < len(split_key(entry.segment)):
            entry.warning = entry.warning or (
                f"no row will reach {quoted(entry.segment)}, as the store is segmented by "
                f"{','.join(segment_by)}"
            )


def _report(entries: list[ImportedFile], counts: dict[str, int], store: str) -> None:
    for entry in entries:
        if entry.status == "failed":
            console.complain(f"{entry.file}: {entry.reason}")
        elif entry.status == "skipped":
            console.note(f"skipped {entry.file}: {entry.reason}")
        if entry.warning:
            console.note(f"warning: {entry.file}: {entry.warning}")

    listed = ("packed", "joblib") if counts["packed"] <= _LISTED_PACKED else ("joblib",)
    rows = [(e.segment, str(e.version), e.status, e.reason) for e in entries if e.status in listed]
    if rows:
        why = "why not packed" if counts["joblib"] else ""
        console.print_table(("segment", "version", "kind", why), rows, "<><<")
        console.say()
    console.say(
        f"{counts['packed']} packed, {counts['joblib']} kept as joblib, {counts['failed']} failed."
    )
    if counts["packed"] or counts["joblib"]:
        console.say(f"Serve them with: hotset serve --store {shlex.quote(store)}")
