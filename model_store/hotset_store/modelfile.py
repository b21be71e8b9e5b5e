"""Opens model files of either kind. A damaged one is a DataLossError that says what is wrong."""

import io
import os
from typing import BinaryIO

import numpy as np

from hotset_core.errors import DataLossError
from hotset_core.schema import Feature
from hotset_store.model.envelope import PREFIX_SIZE, VERSION, Envelope, Header
from hotset_store.model.inputs import inputs_from_json
from hotset_store.model.interface import Model
from hotset_store.packed import layout
from hotset_store.packed.model import PackedModel


def load(path: str) -> Model:
    # Read, never mapped: a mapping holds a descriptor, and kills us if the file is truncated.
    with open(path, "rb", buffering=0) as file:
        envelope = Envelope.of(file.read(PREFIX_SIZE), os.fstat(file.fileno()).st_size)
        file.seek(0)
        if envelope.kind == "packed":
            return PackedModel(file.readall(), envelope)
        return _load_pickled(file, envelope)


def loads(data: bytes) -> Model:
    envelope = Envelope.of(data, len(data))
    if envelope.kind == "packed":
        return PackedModel(data, envelope)
    return _load_pickled(io.BytesIO(data), envelope)


def read_features(path: str) -> tuple[Feature, ...]:
    """The features alone, without reading the body."""
    with open(path, "rb") as file:
        _, header = _read_header(file)
    return tuple(wanted.feature for wanted in inputs_from_json(header.get("features")))


def verify(path: str) -> None:
    """Check all that can be checked without unpickling."""
    with open(path, "rb") as file:
        envelope, header = _read_header(file)
        if envelope.kind == "joblib":
            inputs_from_json(header.get("features"))
            envelope.seek_body(file)
            return
    load(path)


def inspect(path: str) -> dict[str, object]:
    """Verify a file and describe it in plain values. Nothing is unpickled."""
    with open(path, "rb") as file:
        envelope, header = _read_header(file)
        envelope.seek_body(file)
        head = file.read(layout.HEAD.itemsize)
    facts = {"kind": envelope.kind, "format": VERSION, "source": header.get("source", "")}
    if envelope.kind == "packed":
        facts |= _describe_body(head)
    else:
        facts |= {name: header.get(name, "") for name in ("reason", "sklearn_version")}
    features = [
        {
            "name": wanted.name,
            "kind": wanted.feature.kind,
            "unit": wanted.unit,
            "key_part": wanted.key_part,
            "categories": list(wanted.codes or ()),
        }
        for wanted in inputs_from_json(header.get("features"))
    ]
    return facts | {"features": features}


def _read_header(file: BinaryIO) -> tuple[Envelope, Header]:
    prefix = file.read(PREFIX_SIZE)
    envelope = Envelope.of(prefix, os.fstat(file.fileno()).st_size)
    return envelope, envelope.header(prefix + file.read(envelope.body_start - PREFIX_SIZE))


def _describe_body(start: bytes) -> dict[str, object]:
    try:
        head = np.frombuffer(start, layout.HEAD, 1)[0]
        link = layout.Link(head["link"])
    except ValueError:
        raise DataLossError("its body is malformed (head)") from None
    return {
        "trees": int(head["trees"]),
        "leaves": (int(head["cells"]) + int(head["trees"])) // 2,
        "linear_terms": int(head["terms"]),
        "link": link.name.lower(),
        "interval": not np.isnan(head["low"]),
    }


def _load_pickled(raw: io.FileIO | io.BytesIO, envelope: Envelope) -> Model:
    from hotset_store.pickled.pickles import load_stored

    # joblib rewinds, to before our header, any file that it cannot peek into.
    with io.BufferedReader(raw) as file:
        header = envelope.header(file.read(envelope.body_start))
        envelope.seek_body(file)
        return load_stored(file, header)
