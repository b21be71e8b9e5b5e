import os

import pytest

from hotset_store.versioned.s3.bucket import Bucket
from hotset_store.versioned.s3.client import Timeouts
from hotset_store.versioned.s3.remote import TieredBucket
from tests.store.versioned.s3.service import S3, listening


@pytest.fixture(scope="session")
def service():
    with listening(s3 := S3()) as variables:
        yield s3, variables


@pytest.fixture
def s3(service, monkeypatch, tmp_path):
    s3, variables = service
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(Bucket, "timeouts", Timeouts(60, 0.3))
    monkeypatch.setattr(TieredBucket, "timeouts", Timeouts(60, 0.1))
    s3.fault, s3.requests = None, []
    return s3


@pytest.fixture
def url(s3):
    return f"s3://{s3.new_bucket()}/our models/é"
