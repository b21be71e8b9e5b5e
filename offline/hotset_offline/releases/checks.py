"""The checks that hold a retrain. Each yields its evidence in words, or nothing if all is well."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from hotset_core.batch import Floats
from hotset_core.errors import quoted
from hotset_core.keys import GLOBAL, fold
from hotset_offline.releases.evidence import Evidence

MAX_LEVEL_RATIO = 1.5
"""A market 15% up and then 15% down from where it was is a ratio of 1.35."""
MAX_ROUGH_LEVEL_RATIO = 3
"""Where few rows, or live models that lack a feature, make the ratio less sure."""
MAX_SEGMENT_MEDIAN_RATIO = 10
"""Between a segment's median prices, which also move with the cars on offer."""
MAX_ERROR_RATIO, MAX_WIDTH_RATIO = 1.5, 1.75
MIN_SHARE_OF_ROWS = 0.6
MAX_SHARE_OF_SEGMENTS_LOST = 0.25
# The live models lean on a feature that moves prices this much, or has this much importance.
LEANED_ON_EFFECT, LEANED_ON_IMPORTANCE = 0.1, 0.05

_MIN_ROWS = 10
_MIN_ERROR_RISE = 0.01
_NEARLY_EMPTY = 0.1
_NAMES_SHOWN = 3


def target(evidence: Evidence) -> Iterator[str]:
    new, live = evidence.summary.target or "", evidence.live_summary
    if not (live and live.target):
        if new in evidence.live.features:
            yield f"the target is {quoted(new)}, which the live models take as a feature"
    elif fold(live.target) != fold(new):
        yield f"the target is {quoted(new)}, and the live release predicts {quoted(live.target)}"
    elif _differ(unit := evidence.summary.target_unit, live.target_unit):
        yield f"prices are in {quoted(unit)}, and the live ones are in {quoted(live.target_unit)}"


def features(evidence: Evidence) -> Iterator[str]:
    live = {f.name: f for f in evidence.live_summary.features} if evidence.live_summary else {}
    new = {feature.name: feature for feature in evidence.summary.features}
    added = [name for name in new if name not in evidence.live.features]
    for name, feature in evidence.live.features.items():
        if name in evidence.sample.ignored or name == evidence.summary.target:
            continue
        twin = evidence.new.features.get(name)
        if name not in new:
            # Training itself drops text that adds little, such as a title. `error` judges that.
            if feature.kind == "category" and evidence.sample.varies(name):
                continue
            fault = "is gone or empty"
            if added:
                fault = f"is gone, empty or renamed (new: {_some(added)})"
        elif new[name].fill_rate < (live[name].fill_rate / 2 if name in live else _NEARLY_EMPTY):
            before = f", down from {live[name].fill_rate:.0%}" if name in live else ""
            fault = f"has a value in {new[name].fill_rate:.0%} of the rows{before}"
        elif twin and _differ(twin.unit, feature.unit):
            fault = f"is in {quoted(twin.unit)} instead of {quoted(feature.unit)}"
        else:
            continue
        if use := _leaned_on(evidence, name, live[name].importance if name in live else None):
            yield f"the feature {quoted(name)} {fault}, and {use}"


def _leaned_on(evidence: Evidence, name: str, importance: float | None) -> str | None:
    if importance is not None and importance >= LEANED_ON_IMPORTANCE:
        return f"it has {importance:.0%} of the live models' importance"
    if (effect := evidence.effect(name)) is None:
        minor = importance is not None and importance < LEANED_ON_IMPORTANCE / 5
        return None if minor else "the live models take it"
    return f"it moves live prices by up to {effect:.0%}" if effect >= LEANED_ON_EFFECT else None


def price_level(evidence: Evidence) -> Iterator[str]:
    """Compares true prices with the live models' for the same rows, so the mix plays no part."""
    live, sample = evidence.live, evidence.sample
    ratios = sample.targets / np.where(live.value > 0, live.value, np.nan)
    if np.sum(live.value <= 0) > 0.1 * len(ratios):
        return  # A target that crosses zero has no level.
    keys = np.array(sample.batch.segments.tolist(), object)
    own = {v.key: ratios[rows[keys[rows] == v.key]] for v, rows in live.rows.items()}
    # A parent's price for a new segment says little, so those rows count only for want of others.
    ratio = _median(np.concatenate([np.empty(0), *own.values()]), 5 * _MIN_ROWS)
    whole = ratio is not None and live.features.keys() <= sample.batch.columns.keys()
    if ratio is None:
        ratio = _median(ratios)
    if ratio is not None and _beyond(ratio, MAX_LEVEL_RATIO if whole else MAX_ROUGH_LEVEL_RATIO):
        yield f"prices are {_times(ratio)} what the live models give for the same rows"
        return

    jumps = {key: ratio for key, some in own.items() if (ratio := _jump(some)) is not None}
    for key, before in evidence.live_summary.segments.items() if evidence.live_summary else ():
        after = evidence.summary.segments.get(key)
        if after and before.price_level > 0:
            ratio = after.price_level / before.price_level
            if _beyond(ratio, MAX_SEGMENT_MEDIAN_RATIO):
                jumps.setdefault(key, ratio)
    if jumps:
        worst = max(jumps, key=lambda key: abs(math.log(max(jumps[key], 1e-9))))
        others = f", and {len(jumps) - 1:,} more jumped too" if len(jumps) > 1 else ""
        yield f"prices in segment {quoted(worst)} are {_times(jumps[worst])} the live ones{others}"


def error(evidence: Evidence) -> Iterator[str]:
    """An 80% interval's width is a held-out error too, and any trained model tells it."""
    new = evidence.summary.overall
    if not (new and new.rows_held_out and new.median_relative_error):
        return
    live = evidence.live_summary and evidence.live_summary.overall
    # Four standard errors of the log of a ratio between two medians of absolute errors.
    counts = (new.rows_held_out, live.rows_held_out if live and live.rows_held_out else None)
    chance = math.exp(4 * 1.2 * math.sqrt(sum(1 / (count or counts[0]) for count in counts)))

    def worse(after: float, before: float, limit: float) -> bool:
        return after > max(before * max(limit, chance), before + _MIN_ERROR_RISE)

    after, before = new.median_relative_error, live and live.median_relative_error
    wide, narrow = _median(evidence.new.width), _median(evidence.live.width)
    if evidence.newly_ignored or not (before or narrow):
        # Dropping a feature on purpose accepts the error that it costs, short of learning nothing.
        targets = evidence.sample.targets[evidence.sample.targets != 0]
        guess = _median(np.abs(new.price_level / targets - 1))
        if evidence.live.rows and guess and after > 0.9 * guess:
            yield (
                f"the median held-out error is {after:.1%}, and always guessing the median price "
                f"would give {guess:.1%}"
            )
    elif before and worse(after, before, MAX_ERROR_RATIO):
        yield f"the median held-out error is {after:.1%}, and the live release's was {before:.1%}"
    elif wide and narrow and worse(wide, narrow, MAX_WIDTH_RATIO):
        yield (
            f"the held-out error is much worse: the 80% interval spans {wide:.0%} of a typical "
            f"price, and the live models' spans {narrow:.0%}"
        )


def rows(evidence: Evidence) -> Iterator[str]:
    new, live = evidence.summary.overall, evidence.live_summary and evidence.live_summary.overall
    if new and live and new.rows < MIN_SHARE_OF_ROWS * live.rows:
        yield f"there are {new.rows:,} rows, and the live release had {live.rows:,}"


def segments(evidence: Evidence) -> Iterator[str]:
    """Counts segments whose rows are mostly gone, not those that slipped under `--min-rows`."""
    have = evidence.sample.rows_by_segment
    if live := evidence.live_summary:
        needed = {key: figures.rows / 4 for key, figures in live.segments.items()}
    elif evidence.live_version(GLOBAL) and evidence.store.segment_by:
        needed = dict.fromkeys(evidence.store.keys(), _MIN_ROWS)
    else:
        return
    needed.pop(GLOBAL, None)
    lost = [key for key in needed if have.get(key, 0) < needed[key]]
    if not live:
        lost = sorted(set(lost).difference(evidence.summary.segments))
    if len(lost) > max(MAX_SHARE_OF_SEGMENTS_LOST * len(needed), 1):
        lost.sort(key=lambda key: -needed[key])
        yield (
            f"{len(lost):,} of the live release's {len(needed):,} segments have lost all or most "
            f"of their rows: {_some(lost)}"
        )


CHECKS: Sequence[Callable[[Evidence], Iterator[str]]] = (
    target,
    features,
    price_level,
    error,
    rows,
    segments,
)


def _differ(unit: str, other: str) -> bool:
    """A file that writes no unit says nothing about it."""
    return bool(unit and other) and fold(unit) != fold(other)


def _median(values: Floats, at_least: int = _MIN_ROWS) -> float | None:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) >= at_least else None


def _jump(ratios: Floats) -> float | None:
    """A segment's median ratio, if it is extreme and nearly all of its few rows agree."""
    ratio = _median(ratios)
    if ratio is None or not _beyond(ratio, MAX_ROUGH_LEVEL_RATIO):
        return None
    low, high = np.nanquantile(ratios, (0.2, 0.8))
    return ratio if low > MAX_LEVEL_RATIO or high < 1 / MAX_LEVEL_RATIO else None


def _beyond(ratio: float, limit: float) -> bool:
    return not 1 / limit <= ratio <= limit


def _times(ratio: float) -> str:
    return f"{ratio:,.0f} times" if ratio >= 10 else f"{ratio:.2g} times"


def _some(names: Sequence[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(map(quoted, names[:_NAMES_SHOWN])) + (
        f" and {more:,} more" if more > 0 else ""
    )
