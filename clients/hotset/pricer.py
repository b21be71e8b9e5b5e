"""What batch scoring needs of the models, whether they are on a server or in this process."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, closing
from typing import Protocol

from hotset.client.connection import Connection, read_token
from hotset.client.link import Link
from hotset_store.columns import Batch, Prices
from hotset_store.schema import Description

# Patient enough to sit out a server's restart, and a message that loads hundreds of pickles.
_TIMEOUT_SECONDS, _RETRIES = 600, 12


class Pricer(Protocol):
    def describe(self, segments: Sequence[str] = ()) -> Description:
        """The segment columns, and every feature that these segments' models ask of a caller.

        Segments that have no readable model add nothing.
        """

    def price(self, batch: Batch, *, fallback: bool = True, bulk: bool = False) -> Prices:
        """Price a batch of any size, loading each of its models at most once.

        A `bulk` batch never displaces the models that online traffic is using.
        """


def open_pricer(
    *,
    server: str | None = None,
    store: str | None = None,
    token_file: str | None = None,
    tls_ca: str | None = None,
    tls_cert: str | None = None,
    tls_key: str | None = None,
) -> AbstractContextManager[Pricer]:
    """The models of a store, in this process; or else those of a server."""
    if store is not None:
        from hotset.local import local_pricer

        return local_pricer(store)
    token = read_token(token_file)
    connection = Connection(server, _TIMEOUT_SECONDS, _RETRIES, token, tls_ca, tls_cert, tls_key)
    return closing(Link(connection))
