"""`hotset models`: looking after a store."""

from contextlib import suppress
from dataclasses import asdict
from typing import Annotated, Any

import typer

from hotset.cli.console import (
    FAILED,
    PARTLY_FAILED,
    JsonFlag,
    complain,
    print_json,
    print_table,
    say,
)
from hotset.cli.options import DEFAULT_STORE, Store
from hotset.cli.store_text import FIGURES_HEADER, count, figure_cells, timestamp
from hotset_core.errors import DataLossError, quoted
from hotset_core.sizes import format_size
from hotset_store import modelfile
from hotset_store.source import ModelVersion
from hotset_store.versioned import open_store, pruning
from hotset_store.versioned.catalog.snapshot import FilterKind
from hotset_store.versioned.checking import check

command = typer.Typer(help="Look after a store's models.", no_args_is_help=True)

Segment = Annotated[str, typer.Argument(metavar="SEGMENT", help='Such as vw/golf, or "*".')]


@command.command("list")
def list_(store: Store = DEFAULT_STORE, as_json: JsonFlag = False) -> None:
    """List each segment's current version."""
    found = list(open_store(store).live_versions())
    model_versions = sorted(item for item in found if isinstance(item, ModelVersion))
    damaged = [item for item in found if not isinstance(item, ModelVersion)]
    if as_json:
        print_json([_describe(model_version) for model_version in model_versions])
    else:
        print_table(("segment", *_HEADER), ((r.key, *_cells(r)) for r in model_versions), "<><><")
        memory = sum(model_version.footprint.resident for model_version in model_versions)
        say(f"{count(len(model_versions), 'model')}, which would take {format_size(memory)} of RAM")
    for error in damaged:
        complain(str(error))
    if damaged:
        raise typer.Exit(PARTLY_FAILED)


@command.command()
def show(segment: Segment, store: Store = DEFAULT_STORE, as_json: JsonFlag = False) -> None:
    """Show a segment's versions, its held-out error, and what its current model takes."""
    opened = open_store(store)
    head, manifest = opened.existing(segment), opened.releases.refresh()
    current, versions = head.version_in(manifest.live.lineage), head.versions_of(manifest.committed)
    model, figures, damage = None, None, None
    if current:
        try:
            model = opened.read(current, modelfile.inspect)
        except DataLossError as error:
            damage = error
        with suppress(DataLossError):
            summary = opened.releases.summary(head.added_by(current.version))
            figures = summary.segments.get(head.key) if summary else None
    if as_json:
        print_json(
            {
                "segment": head.key,
                "version": current and current.version,
                "versions": [
                    _describe(v) | {"release": head.added_by(v.version)} for v in versions
                ],
                "figures": figures and figures._asdict(),
                "model": model,
            }
        )
    else:
        absence = " (removed)" if head.is_in(manifest.live.lineage) else " (not live)"
        say(f"segment {head.key}" + ("" if current else absence))
        rows = (
            (*_cells(v), str(head.added_by(v.version) or ""), "current" if v == current else "")
            for v in versions
        )
        print_table((*_HEADER, "release", ""), rows, "><><><")
        if figures:
            say()
            print_table(FIGURES_HEADER, [figure_cells(figures)], ">")
        if model:
            say()
            _show_model(model)
    if damage:
        raise damage


@command.command()
def verify(
    segments: Annotated[
        list[str] | None, typer.Argument(metavar="[SEGMENT]...", help="By default, all.")
    ] = None,
    store: Store = DEFAULT_STORE,
    as_json: JsonFlag = False,
) -> None:
    """Check every kept version's checksum and structure. No pickle is run."""
    findings = check(open_store(store), segments or None)
    whole, damaged = findings.whole, sorted(findings.damaged, key=lambda damage: damage.error)
    if as_json:
        print_json({"whole": whole, "damaged": [damage._asdict() for damage in damaged]})
    else:
        for damage in damaged:
            say(damage.error)
        say(f"{count(whole, 'whole version')}, {count(len(damaged), 'damaged file')}")
    if damaged:
        raise typer.Exit(PARTLY_FAILED if whole else FAILED)


@command.command()
def rollback(
    segment: Segment,
    to: Annotated[
        int | None, typer.Option(metavar="VERSION", help="By default, the one before.")
    ] = None,
    store: Store = DEFAULT_STORE,
    as_json: JsonFlag = False,
) -> None:
    """Make another version current, or bring back a removed segment."""
    model_version = open_store(store).rollback(segment, to)
    if as_json:
        print_json(_describe(model_version))
    else:
        say(f"{model_version.key} is now at version {model_version.version}")


@command.command()
def remove(
    segments: Annotated[list[str], typer.Argument(metavar="SEGMENT...")],
    store: Store = DEFAULT_STORE,
    as_json: JsonFlag = False,
) -> None:
    """Stop serving segments. Until the store is pruned, rollback brings them back."""
    keys = open_store(store).remove(*segments)
    if as_json:
        print_json({"removed": keys})
    else:
        say(f"removed {', '.join(keys)}")


@command.command()
def prune(
    keep: Annotated[
        int,
        typer.Option(min=1, help="Versions of each segment to keep, and releases (at least 2)."),
    ] = 2,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would go.")] = False,
    catalog_filter: Annotated[
        FilterKind | None,
        typer.Option(help="The catalog's Bloom filter from now on. Plain, the default, errs less."),
    ] = None,
    store: Store = DEFAULT_STORE,
    as_json: JsonFlag = False,
) -> None:
    """Delete old releases and versions, and what interrupted publishes left.

    The live release, the one before it and staged ones are always kept whole.
    """
    pruned = pruning.prune(open_store(store), keep, dry_run=dry_run, catalog_filter=catalog_filter)
    if as_json:
        print_json(asdict(pruned))
    else:
        say(
            f"{'would delete' if dry_run else 'deleted'} {count(pruned.versions, 'version')} and "
            f"{count(pruned.leftovers, 'leftover file')}: {format_size(pruned.bytes)}"
        )
        if pruned.releases:
            say(f"{'would drop' if dry_run else 'dropped'} {count(pruned.releases, 'release')}")


_HEADER = ("version", "kind", "RAM", "published")
_CATEGORIES_SHOWN = 6


def _cells(model_version: ModelVersion) -> tuple[str, ...]:
    memory = format_size(model_version.footprint.resident)
    return (
        str(model_version.version),
        model_version.kind,
        memory,
        timestamp(model_version.published),
    )


def _describe(model_version: ModelVersion) -> dict[str, Any]:
    return {
        "segment": model_version.key,
        "version": model_version.version,
        "kind": model_version.kind,
        "file": model_version.file,
        "file_bytes": model_version.size,
        "memory_bytes": model_version.footprint.resident,
        "published": timestamp(model_version.published),
    }


def _show_model(model: dict[str, Any]) -> None:
    facts = {name: value for name, value in model.items() if name != "features" and value != ""}
    print_table((), ((name.replace("_", " "), _fact(fact)) for name, fact in facts.items()), "<<")
    say()
    rows = ((feature["name"], feature["kind"], _takes(feature)) for feature in model["features"])
    print_table(("feature", "kind", "takes"), rows, "<<<")


def _fact(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:,}" if isinstance(value, int) else str(value)


def _takes(feature: dict[str, Any]) -> str:
    if feature["key_part"] is not None:
        return f"part {feature['key_part'] + 1} of the segment; callers do not send it"
    categories = feature["categories"]
    shown = ", ".join(quoted(str(category)) for category in categories[:_CATEGORIES_SHOWN])
    more = len(categories) - _CATEGORIES_SHOWN
    return f"{shown} and {more:,} more" if more > 0 else shown or feature["unit"]
