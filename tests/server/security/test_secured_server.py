"""Tokens and TLS on real servers, through both ports, the clients and the commands."""

import asyncio
import json
import queue
import signal
import ssl
import subprocess
from contextlib import suppress

import grpc
import pytest
import tritonclient.grpc
import trustme
from cryptography.hazmat.primitives import serialization
from grpc_health.v1 import health_pb2
from grpc_reflection.v1alpha import reflection_pb2

from hotset import (
    AsyncClient,
    Client,
    InvalidArgumentError,
    PermissionDeniedError,
    UnauthenticatedError,
    UnavailableError,
)
from hotset_protos.inference import inference_pb2
from hotset_protos.v1 import hotset_pb2
from hotset_server.config import Settings
from hotset_server.security.tls import read_tls
from tests.models import store_of
from tests.servers import Server, eventually
from tests.web import WebServer

USER, ADMIN = "user-s3cret", "admin-s3cret"
ROW = {"segment": "vw", "features": {"x": 1}}
HEALTH = {"Check", "Watch", "ServerLive", "ServerReady"}
CHANGES = {"Warm", "Pin", "Evict", "Configure", "RepositoryModelLoad", "RepositoryModelUnload"}
HTTP_READS = [
    *(f"GET {path}" for path in ("/", "/status.json", "/metrics", "/v2", "/nowhere")),
    *("GET /v2/models/vw", "GET /v2/models/vw/ready", "POST /v2/models/vw/infer"),
    *("POST /v1/predict", "POST /v2/repository/index"),
]
HTTP_CHANGES = ["POST /v2/repository/models/vw/load", "POST /v2/repository/models/vw/unload"]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, authority, stranger = tmp_path_factory.mktemp("secrets"), trustme.CA(), trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    for name, issued in (
        ("server", authority.issue_cert("127.0.0.1")),
        ("client", authority.issue_cert("client.example")),
        ("stranger", stranger.issue_cert("client.example")),
    ):
        issued.cert_chain_pems[0].write_to_path(folder / f"{name}.pem")
        issued.private_key_pem.write_to_path(folder / f"{name}.key")
    (folder / "token").write_text(USER + "\n")
    store_of(folder / "store", {"vw": 50})
    return folder


def tls_flags(files):
    return ["--tls-cert", files / "server.pem", "--tls-key", files / "server.key"]


def context(files, identity=None):
    tls = ssl.create_default_context(cafile=files / "ca.pem")
    if identity:
        tls.load_cert_chain(files / f"{identity}.pem", files / f"{identity}.key")
    return tls


@pytest.fixture(scope="module")
def guarded(files):
    flags = [*tls_flags(files), "--token-file", files / "token", "--log-level", "debug"]
    with WebServer(files / "store", *flags, admin_token=ADMIN) as server:
        yield server
        assert "s3cret" not in server.log


@pytest.fixture(scope="module", params=["ngh2", "grpcio"])
def mutual(files, request):
    flags = [*tls_flags(files), "--tls-client-ca", files / "ca.pem", "--behind-proxy"]
    with WebServer(files / "store", *flags, transport=request.param) as server:
        yield server


def every_method():
    for module in (hotset_pb2, inference_pb2, health_pb2, reflection_pb2):
        for service in module.DESCRIPTOR.services_by_name.values():
            yield from ((m.name, f"/{service.full_name}/{m.name}") for m in service.methods)
    yield "ServerReflectionInfo", "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo"


def refusal(channel, path, token):
    """The authorizer's status for a call with an empty request, or None if it was let in."""
    metadata = [("authorization", f"Bearer {token}")] if token else []
    call = channel.stream_stream(path)(iter([b""]), metadata=metadata)
    with suppress(grpc.RpcError):
        for _ in call:
            if path.endswith("Watch"):
                call.cancel()
    status = call.code().name
    assert status != "UNIMPLEMENTED"
    return status if status in ("UNAUTHENTICATED", "PERMISSION_DENIED") else None


def test_every_rpc_but_health_is_guarded(guarded, files):
    credentials = grpc.ssl_channel_credentials((files / "ca.pem").read_bytes())
    with grpc.secure_channel(guarded.address, credentials) as channel:
        for name, path in every_method():
            stranger = None if name in HEALTH else "UNAUTHENTICATED"
            user = "PERMISSION_DENIED" if name in CHANGES else None
            found = [refusal(channel, path, token) for token in (None, "wrong-s3cret", USER, ADMIN)]
            assert found == [stranger, stranger, user, None], name


def test_every_route_but_health_is_guarded(guarded, files):
    tls = context(files)

    def codes(line):
        tokens = (None, "wrong-s3cret", USER, ADMIN)
        return [guarded.call(line, token=token, tls=tls).code for token in tokens]

    for line in HTTP_READS:
        found = codes(line)
        assert found[:2] == [401, 401], line
        assert not {401, 403} & set(found[2:]), line
    for line in HTTP_CHANGES:
        assert codes(line) == [401, 401, 403, 200]
    assert codes("GET /v2/health/live") == [200] * 4
    eventually(lambda: codes("GET /v2/health/ready") == [200] * 4)
    assert guarded.call("GET /metrics", tls=tls).headers["WWW-Authenticate"] == "Bearer"


def test_clients_carry_tokens_over_tls(guarded, files):
    def client(kind=Client, **options):
        return kind(guarded.address, tls_ca=files / "ca.pem", **options)

    async def ask():
        async with client(AsyncClient, token=USER) as user:
            return await user.predict("vw", {"x": 1})

    with client(token=USER) as user, client(token=ADMIN) as admin, client() as stranger:
        assert user.predict("vw", {"x": 1}) == asyncio.run(ask())
        assert list(user.predict_stream([("vw", {"x": 1})])) == [user.predict("vw", {"x": 1})]
        assert user.predict("vw", {"x": 1, "notes": "n" * 10**6}).value == 51
        admin.pin("vw")
        assert user.list_models()[0]["pinned"]
        with pytest.raises(PermissionDeniedError, match="admin token"):
            user.evict("vw")
        with pytest.raises(UnauthenticatedError, match="needs a bearer token"):
            list(stranger.predict_stream([("vw", {"x": 1})]))
    with Client(guarded.address, token=USER, retries=0) as plain, pytest.raises(UnavailableError):
        plain.stats()
    with tritonclient.grpc.InferenceServerClient(
        guarded.address, ssl=True, root_certificates=str(files / "ca.pem")
    ) as triton:
        assert triton.is_model_ready("vw", headers={"authorization": f"Bearer {USER}"})


def test_commands_carry_tokens_and_certificates(guarded, mutual, files, hotset, tmp_path):
    trusting = ["--tls-ca", files / "ca.pem"]
    flags = ["--server", guarded.address, *trusting]
    assert "bearer token" in hotset("stats", *flags, expect=1).stderr
    assert "hit rate" in hotset("stats", *flags, env={"HOTSET_TOKEN": USER}).stdout
    (tmp_path / "in.csv").write_text("key,x\nvw,2\n")
    job = [tmp_path / "in.csv", "--segment-column", "key", "--output", tmp_path / "out.csv"]
    hotset("score", *job, *flags, "--token-file", files / "token")
    assert "vw,2,52" in (tmp_path / "out.csv").read_text()
    identity = ["--tls-cert", files / "client.pem", "--tls-key", files / "client.key"]
    done = hotset(
        "predict", "vw", "x=1", "--json", "--server", mutual.address, *trusting, *identity
    )
    assert json.loads(done.stdout)["prediction"] == 51


def test_mutual_tls_admits_only_the_authoritys_clients(mutual, files):
    for identity in ({}, {"tls_cert": files / "stranger.pem", "tls_key": files / "stranger.key"}):
        with (
            Client(mutual.address, tls_ca=files / "ca.pem", retries=0, **identity) as client,
            pytest.raises(UnavailableError),
        ):
            client.stats()
    assert mutual.call("POST /v1/predict", ROW, tls=context(files, "client")).code == 200
    anonymous = context(files)
    assert {mutual.call(line, tls=anonymous).code for line in HTTP_READS + HTTP_CHANGES} == {401}
    eventually(lambda: mutual.call("GET /v2/health/ready", tls=anonymous).code == 200)
    with pytest.raises((ssl.SSLError, ConnectionError)):
        mutual.call("GET /metrics", tls=context(files, "stranger"))


def test_behind_a_proxy_admin_calls_are_off(mutual, files):
    identity = {"tls_cert": files / "client.pem", "tls_key": files / "client.key"}
    with Client(mutual.address, tls_ca=files / "ca.pem", **identity) as client:
        assert client.stats()["policy"]
        with pytest.raises(PermissionDeniedError, match="off beyond loopback"):
            client.configure(policy="lru")
    assert {mutual.call(line, tls=context(files, "client")).code for line in HTTP_CHANGES} == {403}
    assert "WARNING there is no token" in mutual.log


def test_serving_every_interface_with_no_token_warns(files):
    apart = ("unshare", "--map-root-user", "--net")
    try:
        subprocess.run([*apart, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("cannot make a network namespace")
    with Server(files / "store", listen="0.0.0.0:0", before=apart) as server:
        assert "WARNING there is no token" in server.log


def test_sighup_replaces_tokens_even_under_an_open_stream(files, tmp_path):
    token, rows = tmp_path / "token", queue.Queue()
    token.write_text("old")
    with (
        Server(files / "store", token_file=token) as server,
        Client(server.address, token="old") as old,
        Client(server.address, token="new") as new,
    ):
        stream = old.predict_stream(iter(rows.get, None))
        for text, line in (("", "keeping the settings"), ("new", "settings reloaded")):
            rows.put(("vw", {"x": 1}))
            assert next(stream).model == "vw"
            token.write_text(text)
            server.process.send_signal(signal.SIGHUP)
            server.wait_for(line)
        rows.put(("vw", {"x": 1}))
        with pytest.raises(UnauthenticatedError):
            next(stream)
        rows.put(None)
        assert new.stats()["rows"] == 2


@pytest.mark.parametrize(
    ("cert", "key", "authority", "message"),
    [
        ("server.pem", None, None, "needs both"),
        (None, None, "ca.pem", "needs both"),
        ("absent.pem", "server.key", None, "tls_cert: cannot read"),
        ("server.key", "server.pem", None, "holds no certificate"),
        ("server.pem", "client.key", None, "is not the key of"),
        ("server.pem", "locked.key", None, "is encrypted"),
        ("cut.pem", "server.key", None, "cannot use"),
        ("server.pem", "server.key", "cut.pem", "is damaged"),
    ],
)
def test_bad_tls_files_are_named(files, cert, key, authority, message):
    (files / "cut.pem").write_bytes((files / "server.pem").read_bytes()[:200])
    private = serialization.load_pem_private_key((files / "server.key").read_bytes(), None)
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    locked = private.private_bytes(*form, serialization.BestAvailableEncryption(b"word"))
    (files / "locked.key").write_bytes(locked)
    names = {"tls_cert": cert, "tls_key": key, "tls_client_ca": authority}
    with pytest.raises(InvalidArgumentError, match=message):
        read_tls(Settings(**{n: str(files / file) for n, file in names.items() if file}))
