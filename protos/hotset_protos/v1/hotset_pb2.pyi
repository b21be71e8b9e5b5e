from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Value(_message.Message):
    __slots__ = ("number", "text")
    NUMBER_FIELD_NUMBER: _ClassVar[int]
    TEXT_FIELD_NUMBER: _ClassVar[int]
    number: float
    text: str
    def __init__(self, number: _Optional[float] = ..., text: _Optional[str] = ...) -> None: ...

class PredictRequest(_message.Message):
    __slots__ = ("segment", "features", "no_fallback", "release", "explain")
    class FeaturesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: Value
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[Value, _Mapping]] = ...) -> None: ...
    SEGMENT_FIELD_NUMBER: _ClassVar[int]
    FEATURES_FIELD_NUMBER: _ClassVar[int]
    NO_FALLBACK_FIELD_NUMBER: _ClassVar[int]
    RELEASE_FIELD_NUMBER: _ClassVar[int]
    EXPLAIN_FIELD_NUMBER: _ClassVar[int]
    segment: str
    features: _containers.MessageMap[str, Value]
    no_fallback: bool
    release: int
    explain: bool
    def __init__(self, segment: _Optional[str] = ..., features: _Optional[_Mapping[str, Value]] = ..., no_fallback: _Optional[bool] = ..., release: _Optional[int] = ..., explain: _Optional[bool] = ...) -> None: ...

class PredictResponse(_message.Message):
    __slots__ = ("prediction", "low", "high", "model", "version", "fallback", "unseen", "error", "out_of_range", "missing", "release", "base", "contributions")
    class ContributionsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: float
        def __init__(self, key: _Optional[str] = ..., value: _Optional[float] = ...) -> None: ...
    PREDICTION_FIELD_NUMBER: _ClassVar[int]
    LOW_FIELD_NUMBER: _ClassVar[int]
    HIGH_FIELD_NUMBER: _ClassVar[int]
    MODEL_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    FALLBACK_FIELD_NUMBER: _ClassVar[int]
    UNSEEN_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    OUT_OF_RANGE_FIELD_NUMBER: _ClassVar[int]
    MISSING_FIELD_NUMBER: _ClassVar[int]
    RELEASE_FIELD_NUMBER: _ClassVar[int]
    BASE_FIELD_NUMBER: _ClassVar[int]
    CONTRIBUTIONS_FIELD_NUMBER: _ClassVar[int]
    prediction: float
    low: float
    high: float
    model: str
    version: int
    fallback: bool
    unseen: _containers.RepeatedScalarFieldContainer[str]
    error: Error
    out_of_range: _containers.RepeatedScalarFieldContainer[str]
    missing: _containers.RepeatedScalarFieldContainer[str]
    release: int
    base: float
    contributions: _containers.ScalarMap[str, float]
    def __init__(self, prediction: _Optional[float] = ..., low: _Optional[float] = ..., high: _Optional[float] = ..., model: _Optional[str] = ..., version: _Optional[int] = ..., fallback: _Optional[bool] = ..., unseen: _Optional[_Iterable[str]] = ..., error: _Optional[_Union[Error, _Mapping]] = ..., out_of_range: _Optional[_Iterable[str]] = ..., missing: _Optional[_Iterable[str]] = ..., release: _Optional[int] = ..., base: _Optional[float] = ..., contributions: _Optional[_Mapping[str, float]] = ...) -> None: ...

class Error(_message.Message):
    __slots__ = ("status", "message")
    STATUS_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    status: str
    message: str
    def __init__(self, status: _Optional[str] = ..., message: _Optional[str] = ...) -> None: ...

class Texts(_message.Message):
    __slots__ = ("labels", "codes")
    LABELS_FIELD_NUMBER: _ClassVar[int]
    CODES_FIELD_NUMBER: _ClassVar[int]
    labels: _containers.RepeatedScalarFieldContainer[str]
    codes: bytes
    def __init__(self, labels: _Optional[_Iterable[str]] = ..., codes: _Optional[bytes] = ...) -> None: ...

class Column(_message.Message):
    __slots__ = ("name", "numbers", "texts")
    NAME_FIELD_NUMBER: _ClassVar[int]
    NUMBERS_FIELD_NUMBER: _ClassVar[int]
    TEXTS_FIELD_NUMBER: _ClassVar[int]
    name: str
    numbers: bytes
    texts: Texts
    def __init__(self, name: _Optional[str] = ..., numbers: _Optional[bytes] = ..., texts: _Optional[_Union[Texts, _Mapping]] = ...) -> None: ...

class PredictBatchRequest(_message.Message):
    __slots__ = ("segments", "columns", "no_fallback", "bulk", "release", "explain")
    SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    NO_FALLBACK_FIELD_NUMBER: _ClassVar[int]
    BULK_FIELD_NUMBER: _ClassVar[int]
    RELEASE_FIELD_NUMBER: _ClassVar[int]
    EXPLAIN_FIELD_NUMBER: _ClassVar[int]
    segments: Texts
    columns: _containers.RepeatedCompositeFieldContainer[Column]
    no_fallback: bool
    bulk: bool
    release: int
    explain: bool
    def __init__(self, segments: _Optional[_Union[Texts, _Mapping]] = ..., columns: _Optional[_Iterable[_Union[Column, _Mapping]]] = ..., no_fallback: _Optional[bool] = ..., bulk: _Optional[bool] = ..., release: _Optional[int] = ..., explain: _Optional[bool] = ...) -> None: ...

class PredictBatchResponse(_message.Message):
    __slots__ = ("prediction", "low", "high", "outcome_codes", "outcomes", "unseen", "release", "flags", "base", "contributions")
    PREDICTION_FIELD_NUMBER: _ClassVar[int]
    LOW_FIELD_NUMBER: _ClassVar[int]
    HIGH_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_CODES_FIELD_NUMBER: _ClassVar[int]
    OUTCOMES_FIELD_NUMBER: _ClassVar[int]
    UNSEEN_FIELD_NUMBER: _ClassVar[int]
    RELEASE_FIELD_NUMBER: _ClassVar[int]
    FLAGS_FIELD_NUMBER: _ClassVar[int]
    BASE_FIELD_NUMBER: _ClassVar[int]
    CONTRIBUTIONS_FIELD_NUMBER: _ClassVar[int]
    prediction: bytes
    low: bytes
    high: bytes
    outcome_codes: bytes
    outcomes: _containers.RepeatedCompositeFieldContainer[Outcome]
    unseen: _containers.RepeatedCompositeFieldContainer[Unseen]
    release: int
    flags: _containers.RepeatedCompositeFieldContainer[Flag]
    base: bytes
    contributions: _containers.RepeatedCompositeFieldContainer[Column]
    def __init__(self, prediction: _Optional[bytes] = ..., low: _Optional[bytes] = ..., high: _Optional[bytes] = ..., outcome_codes: _Optional[bytes] = ..., outcomes: _Optional[_Iterable[_Union[Outcome, _Mapping]]] = ..., unseen: _Optional[_Iterable[_Union[Unseen, _Mapping]]] = ..., release: _Optional[int] = ..., flags: _Optional[_Iterable[_Union[Flag, _Mapping]]] = ..., base: _Optional[bytes] = ..., contributions: _Optional[_Iterable[_Union[Column, _Mapping]]] = ...) -> None: ...

class Flag(_message.Message):
    __slots__ = ("kind", "feature", "rows")
    KIND_FIELD_NUMBER: _ClassVar[int]
    FEATURE_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    kind: str
    feature: str
    rows: bytes
    def __init__(self, kind: _Optional[str] = ..., feature: _Optional[str] = ..., rows: _Optional[bytes] = ...) -> None: ...

class Outcome(_message.Message):
    __slots__ = ("model", "version", "fallback", "error")
    MODEL_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    FALLBACK_FIELD_NUMBER: _ClassVar[int]
    ERROR_FIELD_NUMBER: _ClassVar[int]
    model: str
    version: int
    fallback: bool
    error: Error
    def __init__(self, model: _Optional[str] = ..., version: _Optional[int] = ..., fallback: _Optional[bool] = ..., error: _Optional[_Union[Error, _Mapping]] = ...) -> None: ...

class Unseen(_message.Message):
    __slots__ = ("feature", "value", "rows")
    FEATURE_FIELD_NUMBER: _ClassVar[int]
    VALUE_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    feature: str
    value: str
    rows: int
    def __init__(self, feature: _Optional[str] = ..., value: _Optional[str] = ..., rows: _Optional[int] = ...) -> None: ...

class DescribeRequest(_message.Message):
    __slots__ = ("segments", "release")
    SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    RELEASE_FIELD_NUMBER: _ClassVar[int]
    segments: _containers.RepeatedScalarFieldContainer[str]
    release: int
    def __init__(self, segments: _Optional[_Iterable[str]] = ..., release: _Optional[int] = ...) -> None: ...

class DescribeResponse(_message.Message):
    __slots__ = ("segment_by", "features", "sharded", "release")
    SEGMENT_BY_FIELD_NUMBER: _ClassVar[int]
    FEATURES_FIELD_NUMBER: _ClassVar[int]
    SHARDED_FIELD_NUMBER: _ClassVar[int]
    RELEASE_FIELD_NUMBER: _ClassVar[int]
    segment_by: _containers.RepeatedScalarFieldContainer[str]
    features: _containers.RepeatedCompositeFieldContainer[Feature]
    sharded: bool
    release: int
    def __init__(self, segment_by: _Optional[_Iterable[str]] = ..., features: _Optional[_Iterable[_Union[Feature, _Mapping]]] = ..., sharded: _Optional[bool] = ..., release: _Optional[int] = ...) -> None: ...

class Feature(_message.Message):
    __slots__ = ("name", "categorical", "unit", "optional", "derivation")
    NAME_FIELD_NUMBER: _ClassVar[int]
    CATEGORICAL_FIELD_NUMBER: _ClassVar[int]
    UNIT_FIELD_NUMBER: _ClassVar[int]
    OPTIONAL_FIELD_NUMBER: _ClassVar[int]
    DERIVATION_FIELD_NUMBER: _ClassVar[int]
    name: str
    categorical: bool
    unit: str
    optional: bool
    derivation: str
    def __init__(self, name: _Optional[str] = ..., categorical: _Optional[bool] = ..., unit: _Optional[str] = ..., optional: _Optional[bool] = ..., derivation: _Optional[str] = ...) -> None: ...

class GetStatsRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Stats(_message.Message):
    __slots__ = ("hits", "misses", "shadow_lru_misses", "evictions", "declined", "loads", "load_failures", "load_seconds", "rows", "fallbacks", "resident_models", "resident_bytes", "cache_budget_bytes", "rss_bytes", "peak_rss_bytes", "memory_limit_bytes", "loading", "leases", "predictor_failures", "predictor_error", "forecasts", "prefetches", "prefetches_used", "prefetches_wasted", "policy", "kernel", "uptime_seconds", "load_errors", "release", "unseen_values", "out_of_range_values", "missing_values", "warnings", "background_restarts", "load_seconds_saved")
    HITS_FIELD_NUMBER: _ClassVar[int]
    MISSES_FIELD_NUMBER: _ClassVar[int]
    SHADOW_LRU_MISSES_FIELD_NUMBER: _ClassVar[int]
    EVICTIONS_FIELD_NUMBER: _ClassVar[int]
    DECLINED_FIELD_NUMBER: _ClassVar[int]
    LOADS_FIELD_NUMBER: _ClassVar[int]
    LOAD_FAILURES_FIELD_NUMBER: _ClassVar[int]
    LOAD_SECONDS_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    FALLBACKS_FIELD_NUMBER: _ClassVar[int]
    RESIDENT_MODELS_FIELD_NUMBER: _ClassVar[int]
    RESIDENT_BYTES_FIELD_NUMBER: _ClassVar[int]
    CACHE_BUDGET_BYTES_FIELD_NUMBER: _ClassVar[int]
    RSS_BYTES_FIELD_NUMBER: _ClassVar[int]
    PEAK_RSS_BYTES_FIELD_NUMBER: _ClassVar[int]
    MEMORY_LIMIT_BYTES_FIELD_NUMBER: _ClassVar[int]
    LOADING_FIELD_NUMBER: _ClassVar[int]
    LEASES_FIELD_NUMBER: _ClassVar[int]
    PREDICTOR_FAILURES_FIELD_NUMBER: _ClassVar[int]
    PREDICTOR_ERROR_FIELD_NUMBER: _ClassVar[int]
    FORECASTS_FIELD_NUMBER: _ClassVar[int]
    PREFETCHES_FIELD_NUMBER: _ClassVar[int]
    PREFETCHES_USED_FIELD_NUMBER: _ClassVar[int]
    PREFETCHES_WASTED_FIELD_NUMBER: _ClassVar[int]
    POLICY_FIELD_NUMBER: _ClassVar[int]
    KERNEL_FIELD_NUMBER: _ClassVar[int]
    UPTIME_SECONDS_FIELD_NUMBER: _ClassVar[int]
    LOAD_ERRORS_FIELD_NUMBER: _ClassVar[int]
    RELEASE_FIELD_NUMBER: _ClassVar[int]
    UNSEEN_VALUES_FIELD_NUMBER: _ClassVar[int]
    OUT_OF_RANGE_VALUES_FIELD_NUMBER: _ClassVar[int]
    MISSING_VALUES_FIELD_NUMBER: _ClassVar[int]
    WARNINGS_FIELD_NUMBER: _ClassVar[int]
    BACKGROUND_RESTARTS_FIELD_NUMBER: _ClassVar[int]
    LOAD_SECONDS_SAVED_FIELD_NUMBER: _ClassVar[int]
    hits: int
    misses: int
    shadow_lru_misses: int
    evictions: int
    declined: int
    loads: int
    load_failures: int
    load_seconds: float
    rows: int
    fallbacks: int
    resident_models: int
    resident_bytes: int
    cache_budget_bytes: int
    rss_bytes: int
    peak_rss_bytes: int
    memory_limit_bytes: int
    loading: int
    leases: int
    predictor_failures: int
    predictor_error: str
    forecasts: int
    prefetches: int
    prefetches_used: int
    prefetches_wasted: int
    policy: str
    kernel: str
    uptime_seconds: float
    load_errors: _containers.RepeatedCompositeFieldContainer[LoadError]
    release: int
    unseen_values: int
    out_of_range_values: int
    missing_values: int
    warnings: _containers.RepeatedCompositeFieldContainer[WarningCount]
    background_restarts: int
    load_seconds_saved: float
    def __init__(self, hits: _Optional[int] = ..., misses: _Optional[int] = ..., shadow_lru_misses: _Optional[int] = ..., evictions: _Optional[int] = ..., declined: _Optional[int] = ..., loads: _Optional[int] = ..., load_failures: _Optional[int] = ..., load_seconds: _Optional[float] = ..., rows: _Optional[int] = ..., fallbacks: _Optional[int] = ..., resident_models: _Optional[int] = ..., resident_bytes: _Optional[int] = ..., cache_budget_bytes: _Optional[int] = ..., rss_bytes: _Optional[int] = ..., peak_rss_bytes: _Optional[int] = ..., memory_limit_bytes: _Optional[int] = ..., loading: _Optional[int] = ..., leases: _Optional[int] = ..., predictor_failures: _Optional[int] = ..., predictor_error: _Optional[str] = ..., forecasts: _Optional[int] = ..., prefetches: _Optional[int] = ..., prefetches_used: _Optional[int] = ..., prefetches_wasted: _Optional[int] = ..., policy: _Optional[str] = ..., kernel: _Optional[str] = ..., uptime_seconds: _Optional[float] = ..., load_errors: _Optional[_Iterable[_Union[LoadError, _Mapping]]] = ..., release: _Optional[int] = ..., unseen_values: _Optional[int] = ..., out_of_range_values: _Optional[int] = ..., missing_values: _Optional[int] = ..., warnings: _Optional[_Iterable[_Union[WarningCount, _Mapping]]] = ..., background_restarts: _Optional[int] = ..., load_seconds_saved: _Optional[float] = ...) -> None: ...

class WarningCount(_message.Message):
    __slots__ = ("kind", "feature", "values")
    KIND_FIELD_NUMBER: _ClassVar[int]
    FEATURE_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    kind: str
    feature: str
    values: int
    def __init__(self, kind: _Optional[str] = ..., feature: _Optional[str] = ..., values: _Optional[int] = ...) -> None: ...

class LoadError(_message.Message):
    __slots__ = ("segment", "message", "time")
    SEGMENT_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    TIME_FIELD_NUMBER: _ClassVar[int]
    segment: str
    message: str
    time: float
    def __init__(self, segment: _Optional[str] = ..., message: _Optional[str] = ..., time: _Optional[float] = ...) -> None: ...

class ListModelsRequest(_message.Message):
    __slots__ = ("limit", "offset")
    LIMIT_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    limit: int
    offset: int
    def __init__(self, limit: _Optional[int] = ..., offset: _Optional[int] = ...) -> None: ...

class ModelList(_message.Message):
    __slots__ = ("models",)
    MODELS_FIELD_NUMBER: _ClassVar[int]
    models: _containers.RepeatedCompositeFieldContainer[ResidentModel]
    def __init__(self, models: _Optional[_Iterable[_Union[ResidentModel, _Mapping]]] = ...) -> None: ...

class ResidentModel(_message.Message):
    __slots__ = ("segment", "version", "kind", "bytes", "worth", "pinned")
    SEGMENT_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    BYTES_FIELD_NUMBER: _ClassVar[int]
    WORTH_FIELD_NUMBER: _ClassVar[int]
    PINNED_FIELD_NUMBER: _ClassVar[int]
    segment: str
    version: int
    kind: str
    bytes: int
    worth: float
    pinned: bool
    def __init__(self, segment: _Optional[str] = ..., version: _Optional[int] = ..., kind: _Optional[str] = ..., bytes: _Optional[int] = ..., worth: _Optional[float] = ..., pinned: _Optional[bool] = ...) -> None: ...

class SegmentsRequest(_message.Message):
    __slots__ = ("segments",)
    SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    segments: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, segments: _Optional[_Iterable[str]] = ...) -> None: ...

class PinRequest(_message.Message):
    __slots__ = ("segments", "unpin")
    SEGMENTS_FIELD_NUMBER: _ClassVar[int]
    UNPIN_FIELD_NUMBER: _ClassVar[int]
    segments: _containers.RepeatedScalarFieldContainer[str]
    unpin: bool
    def __init__(self, segments: _Optional[_Iterable[str]] = ..., unpin: _Optional[bool] = ...) -> None: ...

class ConfigureRequest(_message.Message):
    __slots__ = ("memory_limit", "cache_budget", "policy")
    MEMORY_LIMIT_FIELD_NUMBER: _ClassVar[int]
    CACHE_BUDGET_FIELD_NUMBER: _ClassVar[int]
    POLICY_FIELD_NUMBER: _ClassVar[int]
    memory_limit: str
    cache_budget: str
    policy: str
    def __init__(self, memory_limit: _Optional[str] = ..., cache_budget: _Optional[str] = ..., policy: _Optional[str] = ...) -> None: ...
