"""Fits one model, gives it to Hotset in each way, and compares its answers with its own."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

import joblib
import numpy as np
import pandas as pd

from benchmarks.zoo.models import NUMBERS, Entry
from hotset_core.batch import Batch, Column, Floats, Texts
from hotset_core.errors import HotsetError
from hotset_store import modelfile
from hotset_store.convert import convert
from hotset_store.folder.source import Folder
from hotset_store.formats.example import example_of
from hotset_store.formats.example_files import read_example
from hotset_store.model.interface import Model

WAYS = ("no example", "plain folder", "CSV example", "frame example")
TOLERANCE = 2e-5

_EXAMPLE_ROWS, _SENT_ALONE = 8, 8


class Verdict(NamedTuple):
    """How one model fared in one way. It is refused if it fails any row that it should answer."""

    outcome: Literal["packed", "joblib", "refused", "WRONG"]
    detail: str = ""


def with_more_columns(ads: Any, seed: int) -> Any:
    """The UK ads' columns, with generated ones of the types that they lack."""
    random = np.random.default_rng(seed)
    days = pd.to_timedelta(random.integers(0, 365, len(ads)), "D")
    # Other makes have such names, as the Fiat 500 and the Peugeot 208 do.
    common = ads["model"].value_counts().index[:2]
    return ads.reset_index(drop=True).assign(
        model=ads["model"].replace(dict(zip(common, ("500", "208"), strict=True))).array,
        title=(ads["model"] + " " + ads["fuelType"]).array,
        automatic=(ads["transmission"] != "Manual").array,
        colour=random.choice(["Grün", "Rot", "Weiß"], len(ads)),
        listed=(pd.Timestamp("2020-01-01") + days).strftime("%Y-%m-%d"),
        **{"Model Year": ads["year"].array},
    )


def judge(
    entry: Entry, ads: Any, asked: int, folder: Path, ways: tuple[str, ...] = WAYS
) -> dict[str, Verdict]:
    """It is fitted on all but the last `asked` of the ads, and asked about those."""
    raw = ads[entry.columns]
    if entry.nulls:
        gaps = np.random.default_rng(0).random(raw.shape) < 0.04
        raw = raw.mask(gaps & raw.columns.isin(NUMBERS))
    typed = raw.astype({name: kind for name, kind in entry.types.items() if name in raw})
    table = typed.to_numpy() if entry.array else typed
    sent = (
        raw[-asked:].set_axis([f"f{i}" for i in range(raw.shape[1])], axis=1)
        if entry.array
        else raw[-asked:]
    )

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        estimator = entry.estimator.fit(table[:-asked].copy(), ads["price"][:-asked])
        expected = _own_answers(estimator, table[-asked:])
        typed[:_EXAMPLE_ROWS].set_axis(sent.columns, axis=1).to_csv(folder / "rows", index=False)
        (folder / "models").mkdir(exist_ok=True)
        joblib.dump(estimator, folder / "models" / "a.joblib")

        def converted(example: Any) -> tuple[Model, str]:
            artifact = convert(estimator, example).artifact
            return modelfile.loads(artifact.data), artifact.kind

        def from_folder() -> tuple[Model, str]:
            source: Any = Folder(str(folder / "models"))
            source.load(source.current("a"))
            return source.load(source.current("a")), "joblib"

        openers: dict[str, Callable[[], tuple[Model, str]]] = {
            "no example": lambda: converted(None),
            "plain folder": from_folder,
            "CSV example": lambda: converted(read_example(str(folder / "rows"))),
            "frame example": lambda: converted(example_of(table[:_EXAMPLE_ROWS])),
        }
        return {way: _verdict(openers[way], sent, expected) for way in ways}


def _own_answers(estimator: Any, table: Any) -> Floats:
    with suppress(Exception):
        return np.ravel(estimator.predict(table.copy())).astype(np.float64)
    answers = np.full(len(table), np.nan)
    for row in range(len(table)):
        with suppress(Exception):
            answers[row] = estimator.predict(table[row : row + 1].copy())[0]
    return answers


def _verdict(open_model: Callable[[], tuple[Model, Any]], sent: Any, expected: Floats) -> Verdict:
    """The rows go as a typed batch, as a file's text, and one by one."""
    try:
        model, kind = open_model()
    except HotsetError as error:
        return Verdict("refused", str(error))
    rows = np.arange(len(sent))
    answers = [model.predict(_batch(sent, as_text), rows) for as_text in (False, True)]
    errors = [message for found in answers for _, message in found.errors]
    alone = answers[0].value.copy()
    for row, features in enumerate(sent[:_SENT_ALONE].to_dict("records")):
        try:
            numbers = {name: v if isinstance(v, str) else float(v) for name, v in features.items()}
            alone[row] = model.predict_row("a", numbers)[0]
        except HotsetError as error:
            alone[row] = np.nan
            errors.append(str(error))

    actual = np.array([alone, *(found.value for found in answers)])
    wrong = ~np.isclose(actual, expected, TOLERANCE) & np.isfinite(actual) & np.isfinite(expected)
    if wrong.any():
        route, row = np.argwhere(wrong)[0]
        first = f"{sent.iloc[row].to_dict()} gave {actual[route, row]:.2f}, not {expected[row]:.2f}"
        return Verdict("WRONG", f"{wrong.any(axis=0).sum()} rows; {first}")
    if (np.isnan(actual) & np.isfinite(expected)).any():
        return Verdict("refused", errors[0])
    return Verdict(kind)


def _batch(sent: Any, as_text: bool) -> Batch:
    columns: dict[str, Column] = {
        name: column.to_numpy(np.float64)
        if pd.api.types.is_numeric_dtype(column) and not as_text
        else Texts.of(None if pd.isna(value) else str(value) for value in column)
        for name, column in sent.items()
    }
    return Batch(Texts.of(["a"] * len(sent)), columns)
