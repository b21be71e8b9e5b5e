"""Packs an estimator, and keeps the result only if it predicts what the original does."""

import warnings
from typing import Any

from hotset_store import modelfile
from hotset_store.convert.families import blueprint_of
from hotset_store.convert.folding import columns_of
from hotset_store.convert.probes import compare
from hotset_store.model.interface import Artifact
from hotset_store.packed.blueprint import UnpackableError
from hotset_store.packed.writer import pack
from hotset_store.pickled.caller import Caller
from hotset_store.pickled.model import error_summary
from hotset_store.pickled.pickles import checked_caller, store_estimator


def pack_or_pickle(estimator: Any, sklearn_version: str) -> tuple[Artifact, str]:
    with warnings.catch_warnings():
        # Probe rows are odd on purpose, and estimators say so.
        warnings.simplefilter("ignore")
        caller = checked_caller(estimator, sklearn_version)
        try:
            return _pack(caller), ""
        except UnpackableError as error:
            reason = str(error)
        except Exception as error:
            # Converters read attributes that a library is free to change in any release.
            reason = f"it is not built as the converter expects ({error_summary(error)})"
        return store_estimator(caller, reason), reason


def _pack(caller: Caller) -> Artifact:
    blueprint = blueprint_of(caller.estimator, columns_of(caller.signature))
    inputs = caller.strict_inputs()
    artifact = pack(inputs, blueprint, type(caller.estimator).__name__)
    compare(caller, modelfile.loads(artifact.data), inputs, blueprint)
    return artifact
