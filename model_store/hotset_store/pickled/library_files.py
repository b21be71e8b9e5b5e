"""Files that their own library loads: skops archives and CatBoost's .cbm."""

import json
import os
import re
import zipfile
from importlib import import_module
from typing import Any

from hotset_core.errors import DataLossError, InvalidArgumentError, quoted
from hotset_store.formats import lightgbm_text
from hotset_store.pickled.static_scan import StaticScan, booster_bytes

_CHUNK, _OVERLAP = 2**16, 256
_MODULE = re.compile(rb'"__module__": "([\w.]+)"')
_VERSION = re.compile(rb'"_sklearn_version": \{[^}]*?"content": "\\"([\w.]+)\\""')

_ALSO_TRUSTED = {
    *("collections.OrderedDict", "collections.defaultdict", "functools.partial", "numpy.dtype"),
    *("scipy.sparse._csr.csr_matrix", "scipy.sparse._csr.csr_array"),
    "sklearn.tree._tree.Tree",
    "sklearn.ensemble._hist_gradient_boosting.predictor.TreePredictor",
    *("sklearn.neighbors._kd_tree.KDTree", "sklearn.neighbors._ball_tree.BallTree"),
    "sklearn.metrics._dist_metrics.EuclideanDistance64",
    "sklearn.utils.validation.check_array",
    *("lightgbm.basic.Booster", "lightgbm.sklearn.LGBMRegressor"),
    *("xgboost.core.Booster", "xgboost.sklearn.XGBRegressor", "xgboost.sklearn.XGBRFRegressor"),
    "catboost.core.CatBoostRegressor",
}
"""The parts of ordinary regressors that are not on skops's own list."""


def scan_skops(path: str) -> StaticScan:
    """What loading the archive imports and takes, from its index and its schema."""
    found = StaticScan(modules={"skops"}, needs_frames=True)
    try:
        with zipfile.ZipFile(path) as archive, archive.open("schema.json") as schema:
            found.size = sum(member.file_size for member in archive.infolist())
            found.texts = archive.getinfo("schema.json").file_size
            found.blobs = found.size - found.texts  # Each is read whole before it is an array.
            tail = b""
            while chunk := schema.read(_CHUNK):
                found.modules.update(name.decode() for name in _MODULE.findall(tail + chunk))
                if version := _VERSION.search(tail + chunk):
                    found.sklearn_version = version[1].decode()
                if b"threshold=" in chunk or b"leaf_value=" in chunk:
                    found.booster_bytes += booster_bytes(chunk.replace(b"\\\\n", b"\n"))
                tail = chunk[-_OVERLAP:]
    except OSError:
        raise
    except Exception:
        raise DataLossError("it is a damaged skops file") from None
    # A server imports these before the load, so none that an untrusted type names may be here.
    known = ("skops", "sklearn", "scipy", "lightgbm", "xgboost", "catboost")
    found.modules = {name for name in found.modules if name.partition(".")[0] in known}
    return found


def load_skops(path: str) -> Any:
    skops = import_module("skops.io")
    listed = skops.get_untrusted_types(file=path)
    if refused := sorted(set(listed) - _ALSO_TRUSTED):
        raise InvalidArgumentError(
            f"it holds types that are not trusted: {', '.join(map(quoted, refused[:8]))}; if you "
            "trust them, load it with skops and pass the estimator to hotset.publish"
        )
    if "lightgbm.basic.Booster" in listed:
        with zipfile.ZipFile(path) as archive:
            json.loads(archive.read("schema.json"), object_hook=_check_booster)
    return skops.load(path, trusted=listed)


def _check_booster(entry: dict[str, Any]) -> None:
    content = entry.get("content")
    if isinstance(content, str) and content.startswith('"tree\\n'):
        lightgbm_text.check_for_lightgbm(json.loads(content))


def scan_catboost(path: str) -> StaticScan:
    size = os.path.getsize(path)
    return StaticScan(modules={"catboost"}, size=size, blobs=size)


def load_catboost(path: str) -> Any:
    catboost = import_module("catboost")
    try:
        return catboost.CatBoostRegressor().load_model(path)
    except catboost.CatBoostError as error:
        fault = str(error).rpartition(": ")[2]
        raise InvalidArgumentError(f"CatBoost cannot load it: {fault}") from None
