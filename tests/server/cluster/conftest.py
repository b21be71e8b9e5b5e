from importlib.util import find_spec
from types import SimpleNamespace

import pytest
import trustme

from tests.models import store_of
from tests.server.cluster.clusters import PRICES


@pytest.fixture(scope="session", autouse=True)
def _needs_envoy():
    if find_spec("envoy") is None:
        pytest.skip("the cluster extra is not installed")


@pytest.fixture(scope="session")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("store")
    store_of(path, PRICES, size=20_000)
    return path


@pytest.fixture(scope="session")
def pems(tmp_path_factory):
    """An authority, and one certificate that servers and clients both show."""
    folder, authority = tmp_path_factory.mktemp("pems"), trustme.CA()
    files = SimpleNamespace(ca=folder / "ca.pem", cert=folder / "cert.pem", key=folder / "key.pem")
    issued = authority.issue_cert("127.0.0.1")
    authority.cert_pem.write_to_path(files.ca)
    issued.cert_chain_pems[0].write_to_path(files.cert)
    issued.private_key_pem.write_to_path(files.key)
    return files
