"""Opens model files of either kind. A damaged one is a DataLossError that says what is wrong."""

import io
import math
import os
from typing import BinaryIO

from hotset_core.errors import DataLossError
from hotset_core.schema import Feature
from hotset_store.model.envelope import PREFIX_SIZE, Envelope, Header
from hotset_store.model.inputs import features_of, inputs_from_json
from hotset_store.model.interface import Model
from hotset_store.packed import kernel, layout
from hotset_store.packed.copies import open_packed
from hotset_store.packed.model import ExplainingModel, explaining
from hotset_store.packed.sections import sections_of, tree_shapes

__all__ = ["explaining", "inspect", "load", "loads", "read_features", "verify"]


def load(path: str, *, explain: bool = False) -> Model:
    """What only explanations need stays on disk, unless it is to `explain`."""
    # Read, never mapped: a mapping holds a descriptor, and kills us if the file is truncated.
    with open(path, "rb", buffering=0) as file:
        envelope = Envelope.of(file.read(PREFIX_SIZE), os.fstat(file.fileno()).st_size)
        return _read_model(file, envelope, explain)


def loads(data: bytes, *, explain: bool = False) -> Model:
    return _read_model(io.BytesIO(data), Envelope.of(data, len(data)), explain)


def _read_model(file: io.FileIO | io.BytesIO, envelope: Envelope, explain: bool) -> Model:
    file.seek(0)
    if envelope.kind != "packed":
        return _load_pickled(file, envelope)

    def read() -> tuple[bytes, bytes]:
        start = _read(file, envelope.body_start)
        return start, _read(file, envelope.appendix_start - envelope.body_start)

    if explain:
        start, body = read()
        return ExplainingModel(start, envelope, body, file.read())
    return open_packed(envelope, read)


def _read(file: io.FileIO | io.BytesIO, size: int) -> bytes:
    """One read may give less than was asked for, and never gives over 2 GiB."""
    data = file.read(size)
    while len(data) < size and (more := file.read(size - len(data))):
        data += more
    return data


def read_features(path: str) -> tuple[Feature, ...]:
    """The features alone, without reading the body."""
    with open(path, "rb") as file:
        _, header = _read_header(file)
    return features_of(inputs_from_json(header.get("features")))


def verify(path: str) -> None:
    """Check all that can be checked without unpickling."""
    with open(path, "rb") as file:
        envelope, header = _read_header(file)
        if envelope.kind == "joblib":
            inputs_from_json(header.get("features"))
            envelope.seek_body(file)
            return
    load(path, explain=True)


def inspect(path: str) -> dict[str, object]:
    """Verify a file and describe it in plain values. Nothing is unpickled."""
    with open(path, "rb") as file:
        envelope, header = _read_header(file)
        envelope.seek_body(file)
        packed = envelope.kind == "packed"
        body = file.read(envelope.appendix_start - envelope.body_start) if packed else b""
    facts = {"kind": envelope.kind, "format": envelope.version, "source": header.get("source", "")}
    ranges: dict[int, list[float | None]] = {}
    if packed:
        described, ranges = _describe_body(body)
        facts |= described
    else:
        facts |= {name: header.get(name, "") for name in ("reason", "sklearn_version")}
    features = [
        {
            "name": wanted.name,
            "kind": "number" if wanted.codes is None else "category",
            "unit": wanted.unit,
            "key_part": wanted.key_part,
            "categories": list(wanted.codes or ()),
            "dtype": wanted.dtype,
            "optional": wanted.optional,
            "column": wanted.sent_as,
            "range": ranges.get(index),
        }
        for index, wanted in enumerate(inputs_from_json(header.get("features")))
    ]
    return facts | {"features": features}


def _read_header(file: BinaryIO) -> tuple[Envelope, Header]:
    envelope = Envelope.of(file.read(PREFIX_SIZE), os.fstat(file.fileno()).st_size)
    file.seek(0)
    return envelope, envelope.header(file.read(envelope.body_start))


def _describe_body(body: bytes) -> tuple[dict[str, object], dict[int, list[float | None]]]:
    """Its figures, and the features that have a range, in which None is no bound."""
    try:
        kernel.open_scorer(body)
    except ValueError as error:
        raise DataLossError(str(error)) from None
    parts = sections_of(body)
    head = parts["head"][0]
    ranges = {
        feature: [end if math.isfinite(end) else None for end in (low, high)]
        for feature, (low, high, _) in enumerate(parts["bounds"].tolist())
        if math.isfinite(low) or math.isfinite(high)
    }
    figures = {
        "trees": int(head["trees"]),
        "leaves": int(tree_shapes(parts)[0].sum()),
        "linear_terms": int(head["terms"]),
        "link": layout.Link(head["link"]).name.lower(),
        "interval": not math.isnan(head["low"]),
    }
    return figures, ranges


def _load_pickled(raw: io.FileIO | io.BytesIO, envelope: Envelope) -> Model:
    from hotset_store.pickled.stored import load_stored

    # joblib rewinds, to before our header, any file that it cannot peek into.
    with io.BufferedReader(raw) as file:
        header = envelope.header(file.read(envelope.body_start))
        envelope.seek_body(file)
        return load_stored(file, header)
