"""Finding what is damaged in a store."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from hotset_core.errors import DataLossError
from hotset_store import modelfile
from hotset_store.source import SupersededError
from hotset_store.versioned.blobs import Blobs
from hotset_store.versioned.cataloguing import read_snapshot
from hotset_store.versioned.head import DamagedHeadError, Head, scan_heads
from hotset_store.versioned.log import Log
from hotset_store.versioned.manifest import MANIFEST, SPARE, Manifest, read_manifest
from hotset_store.versioned.records import unseal
from hotset_store.versioned.store import Store


class Damage(NamedTuple):
    """One damaged file, with the segment and version that it belongs to, if any."""

    segment: str | None
    version: int | None
    error: str


@dataclass(slots=True)
class Findings:
    """The result of checking a store."""

    whole: int = 0
    """How many versions."""
    damaged: list[Damage] = field(default_factory=list)


def check(store: Store, segments: Iterable[str] | None = None) -> Findings:
    """Check these segments, or else all of them and the store's own files."""
    heads = (
        scan_heads(store.blobs) if segments is None else (_head(store, text) for text in segments)
    )
    manifest, findings = store.releases.refresh(), Findings()
    for found in store.blobs.map(lambda head: _check_segment(store, manifest, head), heads):
        findings.whole += found.whole
        findings.damaged += found.damaged
    if segments is None:
        for error in _check_bookkeeping(store.blobs):
            advice = f"{error}; no model is affected, and `hotset models prune` mends it"
            findings.damaged.append(Damage(None, None, advice))
    return findings


def _head(store: Store, text: str) -> Head | DamagedHeadError:
    try:
        return store.existing(text)
    except DamagedHeadError as error:
        return error


def _check_segment(store: Store, manifest: Manifest, head: Head | DamagedHeadError) -> Findings:
    if isinstance(head, DamagedHeadError):
        return Findings(0, [Damage(head.key, None, str(head))])
    findings = Findings()
    try:
        head.version_in(manifest.live.lineage)
    except DamagedHeadError as error:
        findings.damaged.append(Damage(head.key, None, str(error)))
    for model_version in head.versions_of(manifest.committed):
        try:
            with suppress(SupersededError):
                store.read(model_version, modelfile.verify)
                findings.whole += 1
        except DataLossError as error:
            findings.damaged.append(Damage(model_version.key, model_version.version, str(error)))
    return findings


def _check_bookkeeping(blobs: Blobs) -> Iterator[DataLossError]:
    def damage(name: str) -> DataLossError | None:
        try:
            if (blob := blobs.get(name)) and (details := unseal(blob.data, name).get("details")):
                return damage(details)
        except DataLossError as error:
            return error
        return None

    entries = Log.of(blobs, read_manifest(blobs)).entries().values()
    yield from filter(None, blobs.map(damage, [MANIFEST, SPARE, *(e.name for e in entries)]))
    manifest = read_manifest(blobs)
    try:
        if manifest.catalog:
            read_snapshot(blobs, manifest)
    except DataLossError as error:
        if read_manifest(blobs).catalog == manifest.catalog:
            yield error
