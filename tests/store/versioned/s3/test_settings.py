"""Credentials, profiles and certificates."""

import json
import os
import sys

import pytest
from werkzeug.serving import make_ssl_devcert
from werkzeug.wrappers import Response

from hotset_core.errors import InvalidArgumentError, UnavailableError
from hotset_core.sizes import MIB
from hotset_store.versioned import open_store
from hotset_store.versioned.s3.bucket import Bucket
from tests.models import model, store_of
from tests.store.versioned.inspection import price
from tests.store.versioned.s3.service import listening


@pytest.fixture
def signatures(s3, monkeypatch):
    """With no keys in the environment. Collects each request's key and region."""
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    seen = set()

    def note(environ):
        key, _, region, *_ = environ["HTTP_AUTHORIZATION"].split("Credential=")[1].split("/")
        seen.add((key, region))

    s3.fault = note
    return seen


@pytest.mark.parametrize("profile", ["default", "work"])
def test_a_profile_gives_keys_region_and_endpoint(url, signatures, tmp_path, monkeypatch, profile):
    section = "default" if profile == "default" else f"profile {profile}"
    endpoint = os.environ["AWS_ENDPOINT_URL"]
    (tmp_path / "config").write_text(f"[{section}]\nregion = eu-west-2\nendpoint_url = {endpoint}")
    (tmp_path / "credentials").write_text(
        f"[{profile}]\naws_access_key_id = dummy2\naws_secret_access_key = dummy"
    )
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    if profile != "default":
        monkeypatch.setenv("AWS_PROFILE", profile)
    assert Bucket(url)._client.config["endpoint"] == endpoint
    assert price(store_of(url, {"a": 1}), "a") == 1
    assert signatures == {("dummy2", "eu-west-2")}


def test_a_profile_that_gives_no_credentials_says_why(url, signatures, tmp_path, monkeypatch):
    with pytest.raises(UnavailableError, match="found no credentials"):
        open_store(url)
    monkeypatch.setenv("AWS_PROFILE", "work")
    with pytest.raises(InvalidArgumentError, match=r'profile "work".*could not be found'):
        open_store(url)
    program = f"{sys.executable} -S -c \"raise SystemExit('sign in first')\""
    (tmp_path / "config").write_text(f"[profile work]\ncredential_process = {program}")
    with pytest.raises(InvalidArgumentError, match="sign in first"):
        open_store(url)
    assert not signatures


def test_large_uploads_share_one_fetch_of_credentials(url, s3, signatures, tmp_path, monkeypatch):
    (tmp_path / "token").write_text("dummy")
    monkeypatch.setenv("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", str(tmp_path / "token"))
    monkeypatch.setenv(
        "AWS_CONTAINER_CREDENTIALS_FULL_URI", os.environ["AWS_ENDPOINT_URL"] + "/keys"
    )
    keys = dict.fromkeys(("AccessKeyId", "SecretAccessKey", "Token"), "dummy")
    reply = json.dumps(keys | {"Expiration": "2999-01-01T00:00:00Z"})
    s3.fault = lambda environ: environ["PATH_INFO"] == "/keys" and Response(reply)
    large = model(1, 2 * MIB)
    assert len(large.data) > MIB
    for key in "ab":
        open_store(url, create=True).publish_many([(key, large), (key, large)])
    assert s3.requests.count("GET /keys") == 1


def test_a_private_authority_is_trusted_through_its_bundle(url, s3, tmp_path, monkeypatch):
    certificate, key = make_ssl_devcert(str(tmp_path / "s3"), host="localhost")
    with listening(s3, (certificate, key)) as variables:
        endpoint = variables["AWS_ENDPOINT_URL"].replace("127.0.0.1", "localhost")
        monkeypatch.setenv("AWS_ENDPOINT_URL", endpoint)
        with pytest.raises(UnavailableError, match=r"not trusted.*AWS_CA_BUNDLE"):
            open_store(url)
        for wrong, message in ((key, "no PEM certificate"), (key + "x", "cannot read")):
            monkeypatch.setenv("AWS_CA_BUNDLE", wrong)
            with pytest.raises(InvalidArgumentError, match=message):
                open_store(url)
        monkeypatch.setenv("AWS_CA_BUNDLE", certificate)
        assert price(store_of(url, {"a": 1}), "a") == 1
