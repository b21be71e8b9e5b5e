"""`hotset import`."""

import os
import shlex
from collections import Counter
from dataclasses import asdict
from typing import Annotated, Literal

import typer

from hotset.cli import console, options, releases
from hotset_core.errors import quoted
from hotset_core.keys import split_key
from hotset_offline.importing.run import ImportedFile, find_files, import_files, is_mlflow
from hotset_store.formats.example_files import read_example
from hotset_store.versioned import open_store

_STATUSES = ("packed", "joblib", "failed", "skipped")
_LISTED_PACKED = 20


def command(
    path: Annotated[
        str,
        typer.Argument(
            metavar="PATH", help="A model file, an MLflow directory, or a folder of them."
        ),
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
    example: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="A few rows as the models were fitted on them, in CSV or Parquet. They give "
            "the columns and their types, and each model is checked on them.",
        ),
    ] = None,
    target_transform: Annotated[
        Literal["log", "log1p"] | None,
        typer.Option(help="What was applied to the price before fitting, for Hotset to undo."),
    ] = None,
    stage: releases.StageFlag = False,
    force: releases.ForceFlag = False,
    as_json: console.JsonFlag = False,
) -> None:
    """Publish your own scikit-learn, LightGBM, XGBoost and CatBoost models as one release.

    Each is packed if that gives the same predictions, and otherwise kept as joblib.
    A pickle is code, which importing runs: import only files that you trust.
    """
    if segment is not None and not segment.strip():
        raise typer.BadParameter('it is empty; the global model is "*"', param_hint="--segment")
    if segment_by is not None and not console.split_names(segment_by):
        raise typer.BadParameter("it names no column", param_hint="--segment-by")
    if os.path.isdir(path) and os.path.realpath(path) == os.path.realpath(store):
        raise typer.BadParameter("give the store a directory of its own", param_hint="--store")

    entries = find_files(path, segment, example)
    for file in {entry.example for entry in entries if entry.example is not None}:
        read_example(file)  # A fault in it is reported once, and before anything is stored.
    opened = open_store(store, create=True)
    if segment_by:
        opened.set_segment_by(console.split_names(segment_by))
    with console.progress_bar() as bar:
        task = bar.add_task("Importing", total=sum(e.status == "waiting" for e in entries))
        release = import_files(
            entries,
            opened,
            lambda: bar.advance(task),
            transform=target_transform or "",
            stage=stage,
            force=force,
        )
    _warn_of_deep_keys(entries, opened.segment_by)

    found: Counter[str] = Counter(entry.status for entry in entries)
    counts = {status: found[status] for status in _STATUSES}
    if as_json:
        made = release and releases.release_json(opened, release)
        files = [asdict(entry) for entry in entries]
        console.print_json({"store": store, **counts, "files": files, "release": made})
    else:
        _report(entries, counts)
        if release is not None:
            releases.announce(opened, release)
            if not (stage or release.held):
                console.say(f"Serve them with: hotset serve --store {shlex.quote(store)}")
    if release is not None and release.held and not stage:
        raise typer.Exit(console.FAILED)
    if counts["failed"]:
        is_folder = os.path.isdir(path) and not is_mlflow(path)
        raise typer.Exit(console.PARTLY_FAILED if is_folder else console.FAILED)


def _warn_of_deep_keys(entries: list[ImportedFile], segment_by: tuple[str, ...]) -> None:
    for entry in entries:
        if entry.version and 0 < len(segment_by) < len(split_key(entry.segment)):
            entry.warning = entry.warning or (
                f"no row will reach {quoted(entry.segment)}, as the store is segmented by "
                f"{','.join(segment_by)}"
            )


def _report(entries: list[ImportedFile], counts: dict[str, int]) -> None:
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
