"""`hotset models`: looking after a store."""

from dataclasses import asdict
from datetime import UTC, datetime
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
from hotset_core.errors import DataLossError, quoted
from hotset_core.sizes import format_size
from hotset_store import modelfile
from hotset_store.source import ModelVersion
from hotset_store.versioned import open_store, pruning
from hotset_store.versioned.catalog.snapshot import FilterKind
from hotset_store.versioned.checking import check
from hotset_store.versioned.head import Head

command = typer.Typer(help="Look after a store's models.", no_args_is_help=True)

Segment = Annotated[str, typer.Argument(metavar="SEGMENT", help='Such as vw/golf, or "*".')]


@command.command("list")
def list_(store: Store = DEFAULT_STORE, as_json: JsonFlag = False) -> None:
    """List each segment's current version."""
    model_versions, damaged = [], []
    for head in open_store(store).scan():
        if not isinstance(head, Head):
            damaged.append(head)
        elif head.current:
            model_versions.append(head.current)
    model_versions.sort()
    if as_json:
        print_json([_describe(model_version) for model_version in model_versions])
    else:
        print_table(("segment", *_HEADER), ((r.key, *_cells(r)) for r in model_versions), "<><><")
        memory = sum(model_version.footprint.resident for model_version in model_versions)
        say(
            f"{_count(len(model_versions), 'model')}, which would take {format_size(memory)} of RAM"
        )
    for error in damaged:
        complain(str(error))
    if damaged:
        raise typer.Exit(PARTLY_FAILED)


@command.command()
def show(segment: Segment, store: Store = DEFAULT_STORE, as_json: JsonFlag = False) -> None:
    """Show a segment's versions, and what its current model takes."""
    opened = open_store(store)
    head = opened.existing(segment)
    model, damage = None, None
    try:
        model = opened.read(head.current, modelfile.inspect) if head.current else None
    except DataLossError as error:
        damage = error
    if as_json:
        versions = [_describe(model_version) for model_version in head.model_versions]
        current = head.current_version
        print_json({"segment": head.key, "version": current, "versions": versions, "model": model})
    else:
        say(f"segment {head.key}" + ("" if head.current else " (removed)"))
        rows = ((*_cells(r), "current" if r == head.current else "") for r in head.model_versions)
        print_table((*_HEADER, ""), rows, "><><<")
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
        say(f"{_count(whole, 'whole version')}, {_count(len(damaged), 'damaged file')}")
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
        int, typer.Option(min=1, help="Versions to keep of each segment, its current one included.")
    ] = 2,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only say what would go.")] = False,
    catalog_filter: Annotated[
        FilterKind | None,
        typer.Option(help="The catalog's kind of Bloom filter from now on; at first, plain."),
    ] = None,
    store: Store = DEFAULT_STORE,
    as_json: JsonFlag = False,
) -> None:
    """Delete old versions, removed segments' files, and what interrupted publishes left."""
    pruned = pruning.prune(open_store(store), keep, dry_run=dry_run, catalog_filter=catalog_filter)
    if as_json:
        print_json(asdict(pruned))
    else:
        say(
            f"{'would delete' if dry_run else 'deleted'} {_count(pruned.versions, 'version')} and "
            f"{_count(pruned.leftovers, 'leftover file')}: {format_size(pruned.bytes)}"
        )


_HEADER = ("version", "kind", "RAM", "published")
_CATEGORIES_SHOWN = 6


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _cells(model_version: ModelVersion) -> tuple[str, ...]:
    memory = format_size(model_version.footprint.resident)
    return str(model_version.version), model_version.kind, memory, _published(model_version)


def _published(model_version: ModelVersion) -> str:
    return datetime.fromtimestamp(model_version.published, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def _describe(model_version: ModelVersion) -> dict[str, Any]:
    return {
        "segment": model_version.key,
        "version": model_version.version,
        "kind": model_version.kind,
        "file": model_version.file,
        "file_bytes": model_version.size,
        "memory_bytes": model_version.footprint.resident,
        "published": _published(model_version),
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
