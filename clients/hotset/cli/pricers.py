"""Opens the models that `--server` or `--store` names."""

from contextlib import AbstractContextManager, closing

from hotset.client.channel import Channel
from hotset.client.connection import Connection, read_token
from hotset.scoring.pricer import Pricer

# Long enough for a server to restart. A message that gets no answer has 30 s, then 120 s, and
# then 480 s, which will do for one that loads hundreds of pickles.
_TIMEOUT_SECONDS, _ATTEMPT_SECONDS, _RETRIES = 630, 30, 12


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
        from hotset.scoring.local import local_pricer

        return local_pricer(store)
    token = read_token(token_file)
    connection = Connection(
        server,
        _TIMEOUT_SECONDS,
        _RETRIES,
        token,
        tls_ca,
        tls_cert,
        tls_key,
        attempt_timeout=_ATTEMPT_SECONDS,
    )
    return closing(Channel(connection))
