"""Running the checks on a draft, and setting its figures beside the live release's."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from hotset_core.errors import DataLossError, quoted
from hotset_offline.releases.checks import CHECKS
from hotset_offline.releases.evidence import Evidence, Sample, sent_features
from hotset_store.source import ModelVersion
from hotset_store.versioned import Draft, Reason, Store, Summary

_UNKNOWN = "not recorded"


class Comparison(NamedTuple):
    """One figure of the live release and of the new one, in words."""

    what: str
    live: str
    new: str


class Review(NamedTuple):
    """The result of checking a draft. It should be held if there are reasons."""

    live: int | None = None
    """The release that it was compared with, if there is one."""
    reasons: tuple[Reason, ...] = ()
    comparisons: tuple[Comparison, ...] = ()


def review(store: Store, draft: Draft, summary: Summary, sample: Sample) -> Review:
    """Compare what training has made with the live release."""
    if (live := _live_release(store)) is None:
        return Review()
    evidence = Evidence(store, live, draft, summary, sample)
    reasons = [Reason(check.__name__, message) for check in CHECKS for message in check(evidence)]
    before, after = dict(_figures(evidence.live_summary or Summary())), dict(_figures(summary))
    before.setdefault("features", ", ".join(sorted(evidence.live.features)) or _UNKNOWN)
    comparisons = [Comparison(what, before.get(what, _UNKNOWN), after[what]) for what in after]
    return Review(live, tuple(reasons), tuple(comparisons))


def review_import(store: Store, draft: Draft) -> Review:
    """An import has no rows or errors to compare. It is held if a feature seems to be renamed."""
    if (live := _live_release(store)) is None:
        return Review()

    def renaming(new: ModelVersion) -> str | None:
        with suppress(DataLossError):
            if old := store.current(new.key, live):
                before, after = sent_features(store, old), sent_features(store, new)
                gone = [name for name in before if name not in after]
                needed = [n for n in after if n not in before and not after[n].optional]
                if gone and needed:
                    return (
                        f"the model for {quoted(new.key)} needs {quoted(needed[0])}, where the "
                        f"live one takes {quoted(gone[0])}, so its callers would fail"
                    )
        return None

    found = list(filter(None, store.blobs.map(renaming, draft.versions)))
    others = f"; {len(found) - 1:,} more are like it" if len(found) > 1 else ""
    return Review(live, (Reason("features", found[0] + others),) if found else ())


def _live_release(store: Store) -> int | None:
    manifest = store.releases.refresh()
    live = manifest.live.number
    return live if manifest.format == 1 or live in manifest.kept else None


def _figures(summary: Summary) -> Iterator[tuple[str, str]]:
    if summary.target:
        yield "target", summary.target
        yield "features", ", ".join(sorted(feature.name for feature in summary.features))
        yield "models", f"{len(summary.segments):,}"
    if overall := summary.overall:
        yield "rows", f"{overall.rows:,}"
        yield "median price", f"{overall.price_level:,.6g}"
        if overall.mae is not None and overall.median_relative_error is not None:
            yield "mean held-out error", f"{overall.mae:,.5g}"
            yield "median held-out error", f"{overall.median_relative_error:.1%}"
