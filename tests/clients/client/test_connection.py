"""What the clients do when a call or a connection fails."""

import socket

import pytest
import trustme

import hotset
from hotset.cli import pricers
from hotset.client import async_channel, channel
from hotset.client.connection import CHANNEL_OPTIONS, Call
from hotset_protos.v1 import hotset_pb2 as pb
from tests.clients.client.fakes import Firewall, failing
from tests.models import store_of
from tests.servers import Server


def test_only_unavailability_and_overload_are_retried(connect):
    transient = [("UNAVAILABLE", "draining"), ("RESOURCE_EXHAUSTED", "overloaded: busy")]
    with failing(*transient) as (address, calls), connect(address) as client:
        assert (client.predict("a", {}).value, len(calls)) == (1, 3)
    with failing(*transient) as (address, calls), connect(address, retries=1) as client:
        with pytest.raises(hotset.OverloadedError):
            client.predict("a", {})
        assert len(calls) == 2
    with (
        failing(("RESOURCE_EXHAUSTED", "too large")) as (address, calls),
        connect(address) as client,
    ):
        with pytest.raises(hotset.ResourceExhaustedError, match="too large"):
            client.predict("a", {})
        assert len(calls) == 1


def test_a_deadline_is_a_typed_error(connect):
    with (
        failing(None) as (address, _),
        connect(address) as client,
        pytest.raises(hotset.DeadlineExceededError),
    ):
        client.predict("a", {}, timeout=0.2)


def test_an_absent_server_is_named(connect):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unheard.getsockname()[1]}"
        with (
            connect(address, retries=1) as client,
            pytest.raises(hotset.UnavailableError, match=address) as raised,
        ):
            client.stats()
    assert "TLS" not in str(raised.value)


def test_scoring_sends_a_stuck_call_again(monkeypatch, caplog):
    monkeypatch.setattr(pricers, "_ATTEMPT_SECONDS", 0.5)
    with failing(None) as (address, calls), pricers.open_pricer(server=address) as pricer:
        assert pricer.send(Call("Predict", pb.PredictRequest())).prediction == 1
    assert len(calls) >= 2
    assert "sending the call again" in caplog.text


def test_a_connection_that_goes_silent_is_replaced(connect, monkeypatch):
    sooner = [(name, 1000 if value == 10_000 else value) for name, value in CHANNEL_OPTIONS]
    for module in (channel, async_channel):
        monkeypatch.setattr(module, "CHANNEL_OPTIONS", sooner)
    with failing() as (address, _), Firewall(address) as wall, connect(wall.address) as client:
        assert client.predict("a", {}).value == 1
        wall.go_silent()
        assert client.predict("a", {}).value == 1


def test_a_mismatch_of_tls_is_explained(tmp_path):
    def complaint(address, **tls):
        with (
            hotset.Client(address, retries=0, **tls) as client,
            pytest.raises(hotset.UnavailableError) as raised,
        ):
            client.stats()
        return str(raised.value)

    store_of(tmp_path / "store", {"vw": 1})
    authority, pem, other = trustme.CA(), tmp_path / "server.pem", tmp_path / "other.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
    trustme.CA().cert_pem.write_to_path(other)
    with Server(tmp_path / "store", tls_cert=pem, tls_key=pem) as server:
        assert "If it uses TLS, name its authority with --tls-ca" in complaint(server.address)
        assert "not signed by the authority" in complaint(server.address, tls_ca=other)
    with failing() as (address, _):
        assert "It may not use TLS" in complaint(address, tls_ca=other)
