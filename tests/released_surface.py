"""The public surface of the first release. These lists only ever grow."""

# ruff: noqa: E501 (a proto declaration is kept on one line)

EXPORTS = (
    "AsyncClient Cache Client DataLossError DeadlineExceededError HotsetError "
    "InvalidArgumentError NotFoundError OverloadedError PermissionDeniedError Prediction "
    "ResourceExhaustedError UnauthenticatedError UnavailableError memoize publish"
)

ERROR_BASES = {
    "DataLossError": "HotsetError",
    "DeadlineExceededError": "HotsetError",
    "HotsetError": "Exception",
    "InvalidArgumentError": "HotsetError",
    "NotFoundError": "HotsetError",
    "OverloadedError": "ResourceExhaustedError",
    "PermissionDeniedError": "HotsetError",
    "ResourceExhaustedError": "HotsetError",
    "UnauthenticatedError": "HotsetError",
    "UnavailableError": "HotsetError",
}

# "=" marks a parameter with a default, "..." any number of values, and "*" where keywords start.
SIGNATURES = {
    "AsyncClient": "server= * timeout= retries= token= tls_ca= tls_cert= tls_key=",
    "AsyncClient.predict": "async self segment features * fallback= timeout=",
    "AsyncClient.predict_batch": "async self rows * fallback= timeout=",
    "AsyncClient.predict_frame": "async self frame * segment= segment_column= fallback=",
    "AsyncClient.predict_stream": "self rows * fallback= timeout=",
    "AsyncClient.stats": "async self",
    "AsyncClient.list_models": "async self",
    "AsyncClient.warm": "async self ...",
    "AsyncClient.pin": "async self ...",
    "AsyncClient.unpin": "async self ...",
    "AsyncClient.evict": "async self ...",
    "AsyncClient.configure": "async self * memory_limit= cache_budget= policy=",
    "AsyncClient.close": "async self",
    "AsyncClient.__aenter__": "async self",
    "AsyncClient.__aexit__": "async self ...",
    "Cache": "budget= policy= * options=",
    "Cache.__len__": "self",
    "Cache.__contains__": "self key",
    "Cache.get": "self key default=",
    "Cache.put": "self key value cost= * size=",
    "Cache.discard": "self key",
    "Cache.stats": "self",
    "Cache.memoize": "self function",
    "Client": "server= * timeout= retries= token= tls_ca= tls_cert= tls_key=",
    "Client.predict": "self segment features * fallback= timeout=",
    "Client.predict_batch": "self rows * fallback= timeout=",
    "Client.predict_frame": "self frame * segment= segment_column= fallback=",
    "Client.predict_stream": "self rows * fallback= timeout=",
    "Client.stats": "self",
    "Client.list_models": "self",
    "Client.warm": "self ...",
    "Client.pin": "self ...",
    "Client.unpin": "self ...",
    "Client.evict": "self ...",
    "Client.configure": "self * memory_limit= cache_budget= policy=",
    "Client.close": "self",
    "Client.__enter__": "self",
    "Client.__exit__": "self ...",
    "Prediction": "value low high model version fallback",
    "memoize": "budget=",
    "publish": "segment estimator store=",
}

PREDICTION_FIELDS = "value low high model version fallback"

PUBLISHED_FIELDS = "segment version kind reason"

LISTED_MODEL_KEYS = "segment version kind bytes worth pinned"

CACHE_STATS_KEYS = (
    "policy hits misses evictions declined shadow_lru_misses predictor_failures "
    "predictor_error entries bytes budget"
)

STATS_KEYS = (
    "hits misses shadow_lru_misses evictions declined loads load_failures load_seconds rows "
    "fallbacks resident_models resident_bytes cache_budget_bytes rss_bytes peak_rss_bytes "
    "memory_limit_bytes loading leases predictor_failures predictor_error forecasts "
    "prefetches prefetches_used prefetches_wasted policy kernel uptime_seconds load_errors "
    "load_errors.segment load_errors.message load_errors.time"
)

# "=" marks a flag that takes a value.
FLAGS = {
    "demo": "--json",
    "train": (
        "--segment-by= --target= --store= --features= --ignore= --min-rows= --min-target= "
        "--max-target= --retire-absent --jobs= --seed= --encoding= --delimiter= --decimal= "
        "--units= --sheet= --header-row= --json"
    ),
    "import": "--store= --segment= --segment-by= --json",
    "models list": "--store= --json",
    "models show": "--store= --json",
    "models verify": "--store= --json",
    "models rollback": "--to= --store= --json",
    "models remove": "--store= --json",
    "models prune": "--keep= --dry-run --catalog-filter= --store= --json",
    "serve": (
        "--store= --memory-limit= --cache-budget= --policy= --listen= --http= --config= --trace= "
        "--pinned= --packed-only --state-file= --forecaster= --prefetch --disk-cache= "
        "--disk-cache-size= --tls-cert= --tls-key= --tls-client-ca= --token-file= "
        "--admin-token-file= --behind-proxy --log-format= --log-level="
    ),
    "predict": "--server= --no-fallback --json --token-file= --tls-ca= --tls-cert= --tls-key=",
    "score": (
        "-o= --output= --server= --store= --segment-column= --segment-by= --segment= "
        "--no-fallback --resume --format= --encoding= --delimiter= --decimal= --units= --sheet= "
        "--header-row= --token-file= --tls-ca= --tls-cert= --tls-key= --json"
    ),
    "stats": "--server= --json --token-file= --tls-ca= --tls-cert= --tls-key=",
    "simulate": (
        "--policy= --budget= --slots= --option= --seed= --store= --segment-by= --forecaster= "
        "--prefetch --encoding= --delimiter= --decimal= --sheet= --header-row= --json"
    ),
    "tune": (
        "--store= --segment-by= --target-hit-rate= --report= --write-config= --policy= --option= "
        "--seed= --encoding= --delimiter= --decimal= --sheet= --header-row= --json"
    ),
    "forecast train": (
        "-o= --output= --model= --bucket= --history= --horizon= --empty-buckets= --max-examples= "
        "--epochs= --paper-sizes --seed= --domain= --encoding= --delimiter= --decimal= --sheet= "
        "--header-row= --json"
    ),
    "forecast evaluate": (
        "--model= --test-share= --bucket= --history= --horizon= --empty-buckets= --max-examples= "
        "--epochs= --paper-sizes --seed= --domain= --encoding= --delimiter= --decimal= --sheet= "
        "--header-row= --json"
    ),
    "cluster": (
        "--replicas= --print-config --hosts= --service= --replica-ca= --store= --memory-limit= "
        "--cache-budget= --policy= --listen= --http= --config= --trace= --pinned= --packed-only "
        "--state-file= --forecaster= --prefetch --disk-cache= --disk-cache-size= --tls-cert= "
        "--tls-key= --tls-client-ca= --token-file= --admin-token-file= --behind-proxy "
        "--log-format= --log-level="
    ),
}

# Each with a value that is not its default.
SETTINGS = {
    "store": "/somewhere",
    "packed_only": "true",
    "disk_cache": "/somewhere",
    "disk_cache_size": "3MiB",
    "listen": "127.0.0.1:7",
    "http": "127.0.0.1:7",
    "threads": "7",
    "max_in_flight": "7",
    "drain_seconds": "7",
    "tls_cert": "/somewhere",
    "tls_key": "/somewhere",
    "tls_client_ca": "/somewhere",
    "token_file": "/somewhere",
    "admin_token_file": "/somewhere",
    "behind_proxy": "true",
    "log_format": "json",
    "log_level": "debug",
    "memory_limit": "300MiB",
    "cache_budget": "300MiB",
    "policy": "lru",
    "policy_options": "objective=hit-rate",
    "pinned": "a,b",
    "save_state": "false",
    "state_file": "/somewhere",
    "forecaster": "/somewhere",
    "prefetch": "true",
    "trace": "/somewhere",
    "trace_max_size": "3MiB",
    "trace_keep": "7",
}

POLICIES = (
    "adaptive cost-aware damped-frequency gdsf lru marker predictive-marker blind-oracle "
    "belady lru:popularity lru:pleco lru:lightgbm lru:forecast lru:noisy"
)

# "a.b" is the key b of the object at a, or of the objects in the list at a.
JSON_KEYS = {
    "train": (
        "target segment_by rows_read rows_used rows_left_out rows_left_out.reason "
        "rows_left_out.rows rows_left_out.example cells_unreadable cells_unreadable.reason "
        "cells_unreadable.rows cells_unreadable.example features columns_left_out models "
        "model_bytes largest_model_bytes segments thin_segments rows_held_out per_segment "
        "per_segment.mae per_segment.median_relative_error per_segment.coverage single_global "
        "single_global.mae single_global.median_relative_error single_global.coverage retired "
        "stale"
    ),
    "score": (
        "output rows priced fallback failed resumed empty_rows_skipped seconds causes causes.rows "
        "causes.error causes.first unseen unseen.rows unseen.feature unseen.value notes"
    ),
    "import": (
        "store packed joblib failed skipped files files.file files.segment files.status "
        "files.version files.reason files.warning"
    ),
    "models list": "segment version kind file file_bytes memory_bytes published",
    "models show": (
        "segment version versions versions.segment versions.version versions.kind versions.file "
        "versions.file_bytes versions.memory_bytes versions.published model model.kind "
        "model.format model.source model.trees model.leaves model.linear_terms model.link "
        "model.interval model.features model.features.name model.features.kind "
        "model.features.unit model.features.key_part model.features.categories"
    ),
    "models show near": (
        "segment version versions versions.segment versions.version versions.kind versions.file "
        "versions.file_bytes versions.memory_bytes versions.published model model.kind "
        "model.format model.source model.reason model.sklearn_version model.features "
        "model.features.name model.features.kind model.features.unit model.features.key_part "
        "model.features.categories"
    ),
    "models remove": "removed",
    "models rollback": "segment version kind file file_bytes memory_bytes published",
    "models prune": "versions leftovers bytes",
    "models verify": "whole damaged damaged.segment damaged.version damaged.error",
    "predict": "prediction prediction_low prediction_high model version fallback unseen",
    "stats": STATS_KEYS,
    "forecast train": (
        "keys key_share requests bucket_seconds buckets gaps model output bytes training_examples"
    ),
    "forecast evaluate": (
        "keys key_share requests bucket_seconds buckets gaps test_from training_examples "
        "test_examples positive_share unforeseeable_share models models.model models.accuracy "
        "models.precision models.recall models.precision_at_80_recall "
        "models.precision_at_rule_recall"
    ),
    "simulate": (
        "trace policy budget requests misses hit_rate load_time evictions loads prefetches "
        "prefetches_used prefetches_wasted forecast_failures lower_bound"
    ),
    "tune": (
        "trace requests models model_bytes target_hit_rate reachable reason policy policy_options "
        "memory_limit cache_budget hit_rate load_time curves curves.policy curves.points "
        "curves.points.budget curves.points.memory_limit curves.points.misses "
        "curves.points.hit_rate curves.points.load_time curves.smallest curves.smallest.budget "
        "curves.smallest.memory_limit curves.smallest.misses curves.smallest.hit_rate "
        "curves.smallest.load_time lower_bound lower_bound.policy lower_bound.points "
        "lower_bound.points.budget lower_bound.points.memory_limit lower_bound.points.misses "
        "lower_bound.points.hit_rate lower_bound.points.load_time lower_bound.smallest "
        "lower_bound.smallest.budget lower_bound.smallest.memory_limit "
        "lower_bound.smallest.misses lower_bound.smallest.hit_rate lower_bound.smallest.load_time"
    ),
}

# The demo is slow, so the test of the installed package, which runs it anyway, checks these.
DEMO_KEYS = (
    "models rows mean_absolute_error coverage seconds stats examples examples.make "
    "examples.model examples.year examples.mileage examples.price examples.prediction "
    "examples.prediction_low examples.prediction_high examples.prediction_model "
    "examples.prediction_error"
)

CLUSTER_STATS_KEYS = (
    "hits misses replicas replicas.replica replicas.hits replicas.misses missing_replicas"
)

PROTOS = {
    "hotset_protos.v1.hotset_pb2": [
        "Prediction.Predict(PredictRequest) PredictResponse",
        "Prediction.PredictBatch(PredictBatchRequest) PredictBatchResponse",
        "Prediction.PredictStream(stream PredictRequest) stream PredictResponse",
        "Prediction.Describe(DescribeRequest) DescribeResponse",
        "Admin.GetStats(GetStatsRequest) Stats",
        "Admin.ListModels(ListModelsRequest) ModelList",
        "Admin.Warm(SegmentsRequest) ModelList",
        "Admin.Pin(PinRequest) ModelList",
        "Admin.Evict(SegmentsRequest) ModelList",
        "Admin.Configure(ConfigureRequest) Stats",
        "Value.number = 1: double",
        "Value.text = 2: string",
        "PredictRequest.segment = 1: string",
        "PredictRequest.features = 2: repeated PredictRequest.FeaturesEntry",
        "PredictRequest.no_fallback = 3: bool",
        "PredictRequest.FeaturesEntry.key = 1: string",
        "PredictRequest.FeaturesEntry.value = 2: Value",
        "PredictResponse.prediction = 1: double",
        "PredictResponse.low = 2: optional double",
        "PredictResponse.high = 3: optional double",
        "PredictResponse.model = 4: string",
        "PredictResponse.version = 5: uint64",
        "PredictResponse.fallback = 6: bool",
        "PredictResponse.unseen = 7: repeated string",
        "PredictResponse.error = 8: Error",
        "Error.status = 1: string",
        "Error.message = 2: string",
        "Texts.labels = 1: repeated string",
        "Texts.codes = 2: bytes",
        "Column.name = 1: string",
        "Column.numbers = 2: bytes",
        "Column.texts = 3: Texts",
        "PredictBatchRequest.segments = 1: Texts",
        "PredictBatchRequest.columns = 2: repeated Column",
        "PredictBatchRequest.no_fallback = 3: bool",
        "PredictBatchRequest.bulk = 4: bool",
        "PredictBatchResponse.prediction = 1: bytes",
        "PredictBatchResponse.low = 2: bytes",
        "PredictBatchResponse.high = 3: bytes",
        "PredictBatchResponse.outcome_codes = 4: bytes",
        "PredictBatchResponse.outcomes = 5: repeated Outcome",
        "PredictBatchResponse.unseen = 6: repeated Unseen",
        "Outcome.model = 1: string",
        "Outcome.version = 2: uint64",
        "Outcome.fallback = 3: bool",
        "Outcome.error = 4: Error",
        "Unseen.feature = 1: string",
        "Unseen.value = 2: string",
        "Unseen.rows = 3: uint32",
        "DescribeRequest.segments = 1: repeated string",
        "DescribeResponse.segment_by = 1: repeated string",
        "DescribeResponse.features = 2: repeated Feature",
        "DescribeResponse.sharded = 3: bool",
        "Feature.name = 1: string",
        "Feature.categorical = 2: bool",
        "Feature.unit = 3: string",
        "Stats.hits = 1: uint64",
        "Stats.misses = 2: uint64",
        "Stats.shadow_lru_misses = 3: uint64",
        "Stats.evictions = 4: uint64",
        "Stats.declined = 5: uint64",
        "Stats.loads = 6: uint64",
        "Stats.load_failures = 7: uint64",
        "Stats.load_seconds = 8: double",
        "Stats.rows = 9: uint64",
        "Stats.fallbacks = 10: uint64",
        "Stats.resident_models = 11: uint64",
        "Stats.resident_bytes = 12: uint64",
        "Stats.cache_budget_bytes = 13: uint64",
        "Stats.rss_bytes = 14: uint64",
        "Stats.peak_rss_bytes = 15: uint64",
        "Stats.memory_limit_bytes = 16: uint64",
        "Stats.loading = 17: uint64",
        "Stats.leases = 18: uint64",
        "Stats.predictor_failures = 19: uint64",
        "Stats.predictor_error = 20: string",
        "Stats.forecasts = 21: uint64",
        "Stats.prefetches = 22: uint64",
        "Stats.prefetches_used = 23: uint64",
        "Stats.prefetches_wasted = 24: uint64",
        "Stats.policy = 25: string",
        "Stats.kernel = 26: string",
        "Stats.uptime_seconds = 27: double",
        "Stats.load_errors = 28: repeated LoadError",
        "LoadError.segment = 1: string",
        "LoadError.message = 2: string",
        "LoadError.time = 3: double",
        "ListModelsRequest.limit = 1: uint32",
        "ListModelsRequest.offset = 2: uint32",
        "ModelList.models = 1: repeated ResidentModel",
        "ResidentModel.segment = 1: string",
        "ResidentModel.version = 2: uint64",
        "ResidentModel.kind = 3: string",
        "ResidentModel.bytes = 4: uint64",
        "ResidentModel.worth = 5: double",
        "ResidentModel.pinned = 6: bool",
        "SegmentsRequest.segments = 1: repeated string",
        "PinRequest.segments = 1: repeated string",
        "PinRequest.unpin = 2: bool",
        "ConfigureRequest.memory_limit = 1: string",
        "ConfigureRequest.cache_budget = 2: string",
        "ConfigureRequest.policy = 3: string",
    ],
    "hotset_protos.inference.inference_pb2": [
        "GRPCInferenceService.ServerLive(ServerLiveRequest) ServerLiveResponse",
        "GRPCInferenceService.ServerReady(ServerReadyRequest) ServerReadyResponse",
        "GRPCInferenceService.ModelReady(ModelReadyRequest) ModelReadyResponse",
        "GRPCInferenceService.ServerMetadata(ServerMetadataRequest) ServerMetadataResponse",
        "GRPCInferenceService.ModelMetadata(ModelMetadataRequest) ModelMetadataResponse",
        "GRPCInferenceService.ModelInfer(ModelInferRequest) ModelInferResponse",
        "GRPCInferenceService.RepositoryIndex(RepositoryIndexRequest) RepositoryIndexResponse",
        "GRPCInferenceService.RepositoryModelLoad(RepositoryModelLoadRequest) RepositoryModelLoadResponse",
        "GRPCInferenceService.RepositoryModelUnload(RepositoryModelUnloadRequest) RepositoryModelUnloadResponse",
        "ServerLiveResponse.live = 1: bool",
        "ServerReadyResponse.ready = 1: bool",
        "ModelReadyRequest.name = 1: string",
        "ModelReadyRequest.version = 2: string",
        "ModelReadyResponse.ready = 1: bool",
        "ServerMetadataResponse.name = 1: string",
        "ServerMetadataResponse.version = 2: string",
        "ServerMetadataResponse.extensions = 3: repeated string",
        "ModelMetadataRequest.name = 1: string",
        "ModelMetadataRequest.version = 2: string",
        "ModelMetadataResponse.name = 1: string",
        "ModelMetadataResponse.versions = 2: repeated string",
        "ModelMetadataResponse.platform = 3: string",
        "ModelMetadataResponse.inputs = 4: repeated ModelMetadataResponse.TensorMetadata",
        "ModelMetadataResponse.outputs = 5: repeated ModelMetadataResponse.TensorMetadata",
        "ModelMetadataResponse.TensorMetadata.name = 1: string",
        "ModelMetadataResponse.TensorMetadata.datatype = 2: string",
        "ModelMetadataResponse.TensorMetadata.shape = 3: repeated int64",
        "InferParameter.bool_param = 1: bool",
        "InferParameter.int64_param = 2: int64",
        "InferParameter.string_param = 3: string",
        "InferParameter.double_param = 4: double",
        "InferParameter.uint64_param = 5: uint64",
        "InferTensorContents.bool_contents = 1: repeated bool",
        "InferTensorContents.int_contents = 2: repeated int32",
        "InferTensorContents.int64_contents = 3: repeated int64",
        "InferTensorContents.uint_contents = 4: repeated uint32",
        "InferTensorContents.uint64_contents = 5: repeated uint64",
        "InferTensorContents.fp32_contents = 6: repeated float",
        "InferTensorContents.fp64_contents = 7: repeated double",
        "InferTensorContents.bytes_contents = 8: repeated bytes",
        "ModelInferRequest.model_name = 1: string",
        "ModelInferRequest.model_version = 2: string",
        "ModelInferRequest.id = 3: string",
        "ModelInferRequest.parameters = 4: repeated ModelInferRequest.ParametersEntry",
        "ModelInferRequest.inputs = 5: repeated ModelInferRequest.InferInputTensor",
        "ModelInferRequest.outputs = 6: repeated ModelInferRequest.InferRequestedOutputTensor",
        "ModelInferRequest.raw_input_contents = 7: repeated bytes",
        "ModelInferRequest.InferInputTensor.name = 1: string",
        "ModelInferRequest.InferInputTensor.datatype = 2: string",
        "ModelInferRequest.InferInputTensor.shape = 3: repeated int64",
        "ModelInferRequest.InferInputTensor.parameters = 4: repeated ModelInferRequest.InferInputTensor.ParametersEntry",
        "ModelInferRequest.InferInputTensor.contents = 5: InferTensorContents",
        "ModelInferRequest.InferInputTensor.ParametersEntry.key = 1: string",
        "ModelInferRequest.InferInputTensor.ParametersEntry.value = 2: InferParameter",
        "ModelInferRequest.InferRequestedOutputTensor.name = 1: string",
        "ModelInferRequest.InferRequestedOutputTensor.parameters = 2: repeated ModelInferRequest.InferRequestedOutputTensor.ParametersEntry",
        "ModelInferRequest.InferRequestedOutputTensor.ParametersEntry.key = 1: string",
        "ModelInferRequest.InferRequestedOutputTensor.ParametersEntry.value = 2: InferParameter",
        "ModelInferRequest.ParametersEntry.key = 1: string",
        "ModelInferRequest.ParametersEntry.value = 2: InferParameter",
        "ModelInferResponse.model_name = 1: string",
        "ModelInferResponse.model_version = 2: string",
        "ModelInferResponse.id = 3: string",
        "ModelInferResponse.parameters = 4: repeated ModelInferResponse.ParametersEntry",
        "ModelInferResponse.outputs = 5: repeated ModelInferResponse.InferOutputTensor",
        "ModelInferResponse.raw_output_contents = 6: repeated bytes",
        "ModelInferResponse.InferOutputTensor.name = 1: string",
        "ModelInferResponse.InferOutputTensor.datatype = 2: string",
        "ModelInferResponse.InferOutputTensor.shape = 3: repeated int64",
        "ModelInferResponse.InferOutputTensor.parameters = 4: repeated ModelInferResponse.InferOutputTensor.ParametersEntry",
        "ModelInferResponse.InferOutputTensor.contents = 5: InferTensorContents",
        "ModelInferResponse.InferOutputTensor.ParametersEntry.key = 1: string",
        "ModelInferResponse.InferOutputTensor.ParametersEntry.value = 2: InferParameter",
        "ModelInferResponse.ParametersEntry.key = 1: string",
        "ModelInferResponse.ParametersEntry.value = 2: InferParameter",
        "RepositoryIndexRequest.repository_name = 1: string",
        "RepositoryIndexRequest.ready = 2: bool",
        "RepositoryIndexResponse.models = 1: repeated RepositoryIndexResponse.ModelIndex",
        "RepositoryIndexResponse.ModelIndex.name = 1: string",
        "RepositoryIndexResponse.ModelIndex.version = 2: string",
        "RepositoryIndexResponse.ModelIndex.state = 3: string",
        "RepositoryIndexResponse.ModelIndex.reason = 4: string",
        "ModelRepositoryParameter.bool_param = 1: bool",
        "ModelRepositoryParameter.int64_param = 2: int64",
        "ModelRepositoryParameter.string_param = 3: string",
        "ModelRepositoryParameter.bytes_param = 4: bytes",
        "RepositoryModelLoadRequest.repository_name = 1: string",
        "RepositoryModelLoadRequest.model_name = 2: string",
        "RepositoryModelLoadRequest.parameters = 3: repeated RepositoryModelLoadRequest.ParametersEntry",
        "RepositoryModelLoadRequest.ParametersEntry.key = 1: string",
        "RepositoryModelLoadRequest.ParametersEntry.value = 2: ModelRepositoryParameter",
        "RepositoryModelUnloadRequest.repository_name = 1: string",
        "RepositoryModelUnloadRequest.model_name = 2: string",
        "RepositoryModelUnloadRequest.parameters = 3: repeated RepositoryModelUnloadRequest.ParametersEntry",
        "RepositoryModelUnloadRequest.ParametersEntry.key = 1: string",
        "RepositoryModelUnloadRequest.ParametersEntry.value = 2: ModelRepositoryParameter",
    ],
}

STUBS = (
    "Admin AdminServicer AdminStub Prediction PredictionServicer PredictionStub "
    "add_AdminServicer_to_server add_PredictionServicer_to_server"
)

RPCS = {
    "hotset.v1.Prediction": "Predict PredictBatch PredictStream Describe",
    "hotset.v1.Admin": "GetStats ListModels Warm Pin Evict Configure",
    "inference.GRPCInferenceService": (
        "ServerLive ServerReady ModelReady ServerMetadata ModelMetadata ModelInfer "
        "RepositoryIndex RepositoryModelLoad RepositoryModelUnload"
    ),
    "grpc.health.v1.Health": "Check Watch",
    "grpc.reflection.v1.ServerReflection": "ServerReflectionInfo",
    "grpc.reflection.v1alpha.ServerReflection": "ServerReflectionInfo",
}

# With the keys of each JSON reply. "line" is a segment.
ROUTES = {
    "GET /": "",
    "GET /status.json": (
        "hits misses shadow_lru_misses evictions declined loads load_failures load_seconds rows "
        "fallbacks resident_models resident_bytes cache_budget_bytes rss_bytes peak_rss_bytes "
        "memory_limit_bytes loading leases predictor_failures predictor_error forecasts "
        "prefetches prefetches_used prefetches_wasted policy kernel uptime_seconds load_errors "
        "load_errors.segment load_errors.message load_errors.time state models models.segment "
        "models.version models.kind models.bytes models.worth models.pinned history "
        "history.uptime_seconds history.hits history.misses history.shadow_lru_misses "
        "history.rss_bytes history.resident_bytes"
    ),
    "GET /metrics": "",
    "POST /v1/predict": "prediction low high model version fallback unseen",
    "GET /v2": "name version extensions",
    "GET /v2/": "name version extensions",
    "GET /v2/health/live": "live",
    "GET /v2/health/ready": "ready",
    "GET /v2/models/line": (
        "name versions platform inputs inputs.name inputs.datatype inputs.shape outputs "
        "outputs.name outputs.datatype outputs.shape"
    ),
    "GET /v2/models/line/ready": "name ready",
    "POST /v2/models/line/infer": (
        "model_name model_version id parameters outputs outputs.name outputs.datatype "
        "outputs.shape outputs.data"
    ),
    "GET /v2/models/line/versions/1": (
        "name versions platform inputs inputs.name inputs.datatype inputs.shape outputs "
        "outputs.name outputs.datatype outputs.shape"
    ),
    "GET /v2/models/line/versions/1/ready": "name ready",
    "POST /v2/models/line/versions/1/infer": (
        "model_name model_version id parameters outputs outputs.name outputs.datatype "
        "outputs.shape outputs.data"
    ),
    "POST /v2/repository/index": "name state reason version",
    "POST /v2/repository/models/line/load": "",
    "POST /v2/repository/models/line/unload": "",
}

# "a:b" is the label b of the metric a.
METRICS = (
    "hotset_requests_total hotset_requests_total:method hotset_requests_total:protocol "
    "hotset_requests_total:status hotset_request_duration_seconds_bucket "
    "hotset_request_duration_seconds_bucket:le hotset_request_duration_seconds_bucket:method "
    "hotset_request_duration_seconds_bucket:protocol hotset_request_duration_seconds_count "
    "hotset_request_duration_seconds_count:method "
    "hotset_request_duration_seconds_count:protocol hotset_request_duration_seconds_sum "
    "hotset_request_duration_seconds_sum:method hotset_request_duration_seconds_sum:protocol "
    "hotset_cache_hits_total hotset_cache_misses_total hotset_shadow_lru_misses_total "
    "hotset_cache_evictions_total hotset_cache_declined_total hotset_loads_total "
    "hotset_load_failures_total hotset_load_seconds_total hotset_rows_total "
    "hotset_fallbacks_total hotset_predictor_failures_total hotset_prefetches_total "
    "hotset_prefetches_used_total hotset_prefetches_wasted_total hotset_resident_models "
    "hotset_resident_bytes hotset_cache_budget_bytes hotset_rss_bytes hotset_peak_rss_bytes "
    "hotset_memory_limit_bytes hotset_loads_in_flight hotset_requests_in_flight hotset_ready "
    "hotset_server_info hotset_server_info:kernel hotset_server_info:policy "
    "hotset_server_info:version"
)

LINUX_METRICS = (
    "process_virtual_memory_bytes process_resident_memory_bytes process_start_time_seconds "
    "process_cpu_seconds_total process_open_fds process_max_fds"
)

# The values of the label `method`, for each value of `protocol`.
METHOD_LABELS = {
    "grpc": (
        "Predict PredictBatch PredictStream Describe GetStats ListModels Warm Pin Evict Configure "
        "ServerLive ServerReady ModelReady ServerMetadata ModelMetadata ModelInfer "
        "RepositoryIndex RepositoryModelLoad RepositoryModelUnload Check ServerReflectionInfo"
    ),
    "http": (
        "ModelInfer ServerLive ServerReady ServerMetadata ModelReady ModelMetadata "
        "RepositoryIndex RepositoryModelLoad RepositoryModelUnload Predict Metrics StatusPage "
        "Status"
    ),
}


def missing(wanted, found):
    """`wanted` is a list, or text with a space between names."""
    return sorted(set(wanted.split() if isinstance(wanted, str) else wanted) - set(found))


def key_paths(document, prefix=""):
    """Such as `a` and `a.b` for {"a": [{"b": 1}]}."""
    if isinstance(document, list):
        for item in document:
            yield from key_paths(item, prefix)
    elif isinstance(document, dict):
        for key, value in document.items():
            yield prefix + key
            yield from key_paths(value, f"{prefix}{key}.")
