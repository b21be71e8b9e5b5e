"""Finds each input's value among those that a caller sent, and says which are absent."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from difflib import get_close_matches
from typing import TypeVar

from hotset_core.errors import InvalidArgumentError, quoted
from hotset_core.keys import fold
from hotset_store.model.inputs import Input

_T = TypeVar("_T")

_MAX_NAME_LENGTH = 200
# A gRPC status holds a few kilobytes, and a model of dummy columns may have thousands of names.
_MAX_LISTED_CHARACTERS = 1500
_MAX_HINTS = 3


def by_name(inputs: Sequence[Input], sent: Mapping[str, _T], key: _T, null: _T) -> list[_T]:
    """What was sent for each input: `key` for a part of the key, `null` if optional and absent."""
    try:
        return [sent[i.column or i.name] if i.key_part is None else key for i in inputs]
    except KeyError:
        found = {name: sent[spelling] for name, spelling in _spellings(inputs, sent).items()}
    return [found.get(i.sent_as, null) if i.key_part is None else key for i in inputs]


def _spellings(inputs: Sequence[Input], sent: Collection[str]) -> dict[str, str]:
    """The name under which each feature was sent: its own, or the only one that is like it."""
    asked = [wanted for wanted in inputs if wanted.key_part is None]
    required = {wanted.sent_as for wanted in asked if not wanted.optional}
    spellings = {wanted.sent_as: wanted.sent_as for wanted in asked if wanted.sent_as in sent}
    unmatched = {w.sent_as: _fold_name(w.sent_as) for w in asked if w.sent_as not in spellings}
    spare: dict[str, list[str]] = {}
    for name in sent:
        if name not in spellings:
            spare.setdefault(_fold_name(name), []).append(name)
    rivals = Counter(unmatched.values())
    absent: dict[str, list[str]] = {}
    for name, folded in unmatched.items():
        alike = spare.get(folded, [])
        if len(alike) == 1 and rivals[folded] == 1:
            spellings[name] = alike[0]
        elif alike or name in required:
            absent[name] = alike
    if absent:
        unclaimed = {folded: names[0] for folded, names in spare.items() if folded not in rivals}
        raise InvalidArgumentError(_absence_message(absent, unclaimed))
    return spellings


def _fold_name(name: str) -> str:
    # LightGBM stores "engine size" as "engine_size".
    return "_".join(fold(name).split())


def _absence_message(absent: dict[str, list[str]], unclaimed: dict[str, str]) -> str:
    """`absent` has what was sent like each absent name; `unclaimed`, the rest, by folded name."""
    start = f"{_subject(list(absent))} missing from the request"
    if ambiguous := next((alike[0] for alike in absent.values() if alike), None):
        return f"{start}, and {quoted(ambiguous)} is ambiguous; spell it exactly"
    if column := _dummy_column(absent, unclaimed):
        return f"{start}; the model takes one 0/1 column for each category of {quoted(column)}"
    short = [folded for folded in unclaimed if len(folded) <= _MAX_NAME_LENGTH]
    for name in list(absent)[:_MAX_HINTS]:
        if near := get_close_matches(_fold_name(name)[:_MAX_NAME_LENGTH], short, n=1):
            return f"{start}, which has {quoted(unclaimed[near[0]])}; did you mean {quoted(name)}?"
    return f"{start}; send null if {'its' if len(absent) == 1 else 'a'} value is unknown"


def _subject(names: list[str]) -> str:
    if len(names) == 1:
        return f"feature {quoted(names[0])} is"
    listed: list[str] = []
    room = _MAX_LISTED_CHARACTERS
    for name in names:
        room -= len(name) + 4
        if room < 0 and listed:
            listed.append(f"{len(names) - len(listed)} more")
            break
        listed.append(quoted(name))
    return f"features {', '.join(listed[:-1])} and {listed[-1]} are"


def _dummy_column(absent: Collection[str], unclaimed: dict[str, str]) -> str | None:
    """A name that was sent, such as "fuel", if several like "fuel_diesel" were wanted."""
    prefixes: Counter[str] = Counter()
    for name in absent:
        folded = _fold_name(name)[:_MAX_NAME_LENGTH]
        prefixes.update(folded[:at] for at, character in enumerate(folded) if character == "_")
    return next((name for folded, name in unclaimed.items() if prefixes[folded] > 1), None)
