"""Whatever was released is still there. Adding to the surface passes; taking from it fails.

Everything is reached as a user would reach it, so that these tests outlive any change inside.
"""

import inspect
import io
import json
import os
import pickle
import sys
from contextlib import chdir, redirect_stdout
from importlib import import_module
from unittest import mock

import grpc
import numpy as np
import pandas as pd
import pytest
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto
from prometheus_client.parser import text_string_to_metric_families
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor

import hotset
from hotset.cli.main import main
from hotset_server.config import load_settings
from tests import released_surface as released
from tests.released_surface import key_paths, missing
from tests.servers import Server, eventually
from tests.web import WebServer


def each(names, table):
    return pytest.mark.parametrize(names, table.items(), ids=table)


def run(line):
    """The exit code and standard output of a command, run in this process."""
    with (
        mock.patch.object(sys, "argv", ["hotset", *line.split()]),
        mock.patch.dict(os.environ),
        redirect_stdout(io.StringIO()) as output,
        pytest.raises(SystemExit) as exited,
    ):
        main()
    return exited.value.code or 0, output.getvalue()


def report_of(line):
    code, output = run(f"{line} --json")
    assert code in (0, 3), f"hotset {line} exited with {code}"
    return json.loads(output)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Small generated inputs, with enough faults that no list in a report is empty."""
    path, random = tmp_path_factory.mktemp("surface"), np.random.default_rng(0)
    ads = [
        f"vw,golf,{year},{fuel},{(year - 2000) * 900 + random.integers(500)}"
        for year in range(2005, 2020)
        for fuel in ("petrol", "diesel") * 4
    ]
    requests = [
        f"{hour * 3600},k{key},5000,0.01"
        for hour in range(24 * 6)
        for key in range(8)
        if (hour - 3 * key) % 24 < 4
    ]
    header = "make,model,year,fuel,price"
    tables = {
        "ads.csv": [header, *ads, "vw,golf,2010,petrol,", "vw,golf,soon,petrol,9000"],
        "new.csv": [header, "vw,golf,2010,steam,1", ",,late,petrol,1"],
        "trace.csv": ["time,key,size,cost", *requests],
    }
    for name, lines in tables.items():
        (path / name).write_text("\n".join(lines))
    (path / "mine").mkdir()
    for name, estimator in {"line": Ridge(), "near": KNeighborsRegressor(1)}.items():
        (path / "mine" / f"{name}.pkl").write_bytes(pickle.dumps(estimator.fit([[0], [1]], [0, 1])))
    return path


def damage(store, segment):
    file = store / report_of(f"models show {segment} --store {store}")["versions"][-1]["file"]
    file.write_bytes(file.read_bytes()[:-9])


@pytest.fixture(scope="module")
def server(folder):
    """It has priced a row with the model `line`, and failed to load `broken`."""
    store = folder / "served"
    for segment in ("line", "broken"):
        hotset.publish(segment, Ridge().fit(pd.DataFrame({"x": [0, 1]}), [0, 1]), store)
    damage(store, "broken")
    with WebServer(store) as server:
        server.client.predict("line", {"x": 1})
        with pytest.raises(hotset.DataLossError):
            server.client.predict("broken", {"x": 1})
        eventually(lambda: server.call("GET /v2/health/ready").code == 200)
        yield server


@pytest.fixture(scope="module")
def reports(folder, server):
    """What each command prints with --json. Later ones use what earlier ones wrote."""
    lines = {
        "train": "ads.csv --segment-by make,model --jobs 1",
        "score": "new.csv --store models --output priced.csv",
        "import": "mine",
        "models list": "",
        "models show": "vw/golf",
        "models show near": "",
        "models remove": "line",
        "models rollback": "line",
        "models prune": "",
        "models verify": f"--store {folder / 'served'}",
        "predict": f"line x=1 --server {server.address}",
        "stats": f"--server {server.address}",
        "forecast train": "trace.csv --model logistic",
        "forecast evaluate": "trace.csv --model logistic",
        "simulate": "trace.csv --slots 2 --policy lru --forecaster hotset.forecaster --prefetch",
        "tune": "trace.csv --policy lru --target-hit-rate 0.5",
    }
    with chdir(folder):
        return {command: report_of(f"{command} {rest}") for command, rest in lines.items()}


def test_the_package_exports_every_name():
    assert not missing(released.EXPORTS, hotset.__all__)
    assert all(callable(getattr(hotset, name)) for name in hotset.__all__)


@each("name, base", released.ERROR_BASES)
def test_an_error_is_caught_by_its_base(name, base):
    assert base in [kind.__name__ for kind in getattr(hotset, name).__mro__]


@each("name, parameters", released.SIGNATURES)
def test_a_call_that_was_valid_still_is(name, parameters):
    function = hotset
    for part in name.split("."):
        function = getattr(function, part)
    assert inspect.iscoroutinefunction(function) == parameters.startswith("async ")
    signature = inspect.signature(function)
    by_place, _, by_name = parameters.removeprefix("async ").partition("*")
    places = [word.rstrip("=") for word in by_place.split() if word != "..."]
    keywords = {word.rstrip("="): None for word in by_name.split()}
    assert list(signature.parameters)[: len(places)] == places
    signature.bind(*places, *["one", "more"] * ("..." in by_place), **keywords)
    required = [word for word in by_place.split() if word.isidentifier()]
    signature.bind(*required)


def test_results_keep_their_fields(server, tmp_path):
    prediction = server.client.predict("line", {"x": 1})
    assert not missing(released.PREDICTION_FIELDS, dir(prediction))
    published = hotset.publish("a", Ridge().fit([[0], [1]], [0, 1]), tmp_path / "store")
    assert not missing(released.PUBLISHED_FIELDS, dir(published))
    assert not missing(released.LISTED_MODEL_KEYS, key_paths(server.client.list_models()))
    assert not missing(released.CACHE_STATS_KEYS, hotset.Cache().stats())
    assert not missing(released.STATS_KEYS, key_paths(server.client.stats()))


@each("command, flags", released.FLAGS)
def test_a_command_takes_its_flags(command, flags):
    """--help stops a command once its flags are parsed, and before their values are read."""
    valued = [flag + "1" for flag in flags.split() if flag.endswith("=")]
    switches = [flag for flag in flags.split() if not flag.endswith("=")]
    for words in (" ".join(valued), *switches, "-h"):
        assert run(f"{command} --help {words}")[0] == 0, words


def test_the_version_flag():
    assert run("--version")[1].startswith("hotset ")


@each("name, text", released.SETTINGS)
def test_a_setting_is_read_from_the_file_and_the_environment(name, text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    default = getattr(load_settings(), name)
    (tmp_path / "given.toml").write_text(f'{name} = "{text}"')
    from_file = getattr(load_settings("given.toml"), name)
    monkeypatch.setenv(f"HOTSET_{name.upper()}", text)
    assert getattr(load_settings(), name) == from_file != default


@pytest.mark.parametrize("policy", released.POLICIES.split())
def test_a_policy_keeps_its_name(folder, reports, policy):
    line = f"simulate trace.csv --slots 2 --forecaster hotset.forecaster --policy {policy}"
    with chdir(folder):
        assert report_of(line)[0]["requests"]


@each("command, keys", released.JSON_KEYS)
def test_a_report_keeps_its_keys(reports, command, keys):
    assert not missing(keys, key_paths(reports[command]))


def test_the_stats_of_a_cluster_keep_their_keys(folder, server):
    pytest.importorskip("envoy")

    class Cluster(Server):
        COMMAND = "cluster"

    with Cluster(folder / "served", "--replicas", 1) as cluster:
        stats = report_of(f"stats --server {cluster.address}")
        cluster.stop()
    assert not missing(released.CLUSTER_STATS_KEYS, key_paths(stats))


def declarations(module):
    """A line for each RPC, field and enum value of a generated module."""
    file = FileDescriptorProto.FromString(import_module(module).DESCRIPTOR.serialized_pb)

    def short(name):
        return name.removeprefix(f".{file.package}.")

    def within(scope, messages, enums):
        for enum in enums:
            yield from (f"{scope}{enum.name}.{v.name} = {v.number}" for v in enum.value)
        for message in messages:
            for field in message.field:
                kind = (
                    short(field.type_name) or FieldDescriptorProto.Type.Name(field.type)[5:].lower()
                )
                many = "repeated " * (field.label == field.LABEL_REPEATED)
                label = "optional " * field.proto3_optional + many
                yield f"{scope}{message.name}.{field.name} = {field.number}: {label}{kind}"
            yield from within(f"{scope}{message.name}.", message.nested_type, message.enum_type)

    for service in file.service:
        for rpc in service.method:
            takes = "stream " * rpc.client_streaming + short(rpc.input_type)
            gives = "stream " * rpc.server_streaming + short(rpc.output_type)
            yield f"{service.name}.{rpc.name}({takes}) {gives}"
    yield from within("", file.message_type, file.enum_type)


@each("module, lines", released.PROTOS)
def test_messages_and_services_keep_their_wire_form(module, lines):
    assert not missing(lines, declarations(module))


def test_the_stubs_can_be_imported():
    assert not missing(released.STUBS, dir(import_module("hotset_protos.v1.hotset_pb2_grpc")))


def is_served(server, method):
    """An empty request may well be refused, but not as a call to an unknown method."""
    with grpc.insecure_channel(server.address) as channel:
        replies = channel.stream_stream(f"/{method}")(iter([b""]), timeout=60)
        try:
            next(replies)
        except grpc.RpcError as error:
            return error.code().name in ("INVALID_ARGUMENT", "NOT_FOUND")
        return True


@each("service, methods", released.RPCS)
def test_a_server_answers_every_rpc(server, service, methods):
    assert [name for name in methods.split() if not is_served(server, f"{service}/{name}")] == []
    assert not is_served(server, f"{service}/Absent")


BODIES = {
    "predict": {"segment": "line", "features": {"x": 1}, "fallback": False},
    "infer": {"inputs": [{"name": "x", "shape": [1], "datatype": "FP64", "data": [1]}]},
}


def call(server, route):
    return server.call(route, BODIES.get(route.rpartition("/")[2]))


@each("route, keys", released.ROUTES)
def test_a_server_answers_every_route(server, route, keys):
    server.client.predict("line", {"x": 1})
    reply = call(server, route)
    assert reply.code == 200, reply.body
    assert not missing(keys, key_paths(reply.json) if keys else ())


def samples(server):
    for family in text_string_to_metric_families(server.call("GET /metrics").body.decode()):
        yield from family.samples


def test_metrics_keep_their_names_and_labels(server):
    found = {
        name for s in samples(server) for name in (s.name, *(f"{s.name}:{n}" for n in s.labels))
    }
    assert not missing(released.METRICS, found)
    if sys.platform == "linux":
        assert not missing(released.LINUX_METRICS, found)


def test_requests_are_counted_under_the_same_labels(server):
    for route in released.ROUTES:
        call(server, route)
    for service, methods in released.RPCS.items():
        for name in methods.split():
            is_served(server, f"{service}/{name}")
    counted = [s.labels for s in samples(server) if s.name == "hotset_requests_total"]
    for protocol, methods in released.METHOD_LABELS.items():
        assert not missing(methods, (s["method"] for s in counted if s["protocol"] == protocol))
    assert not missing("OK DATA_LOSS", (labels["status"] for labels in counted))
