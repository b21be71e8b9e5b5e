"""Flags that several commands share."""

from contextlib import closing
from typing import TYPE_CHECKING, Annotated, Literal

import typer

if TYPE_CHECKING:
    from hotset.client.channel import Channel

DEFAULT_STORE = "./models"


def _configured_store(context: typer.Context, store: str) -> str:
    """With no flag, every command uses the store that `hotset serve` would."""
    source = context.get_parameter_source("store")
    if source is None or source.name != "DEFAULT":
        return store
    from hotset_server.config import load_settings

    return load_settings(only=["store"]).store


Store = Annotated[
    str,
    typer.Option(
        metavar="DIR", callback=_configured_store, help="A directory, or s3://bucket/prefix."
    ),
]
Server = Annotated[
    str | None,
    typer.Option(metavar="ADDR", help="The server's host:port (default 127.0.0.1:50051)."),
]
Release = Annotated[
    int | None,
    typer.Option(metavar="N", min=0, help="Use this release, even a staged one (default: live)."),
]
SegmentColumn = Annotated[
    str | None, typer.Option(metavar="NAME", help="A column of whole keys, such as vw/golf.")
]
SegmentBy = Annotated[
    str | None,
    typer.Option(metavar="A,B", help="The columns that make up a key (default: the store's)."),
]
Segment = Annotated[str | None, typer.Option(metavar="KEY", help="One segment for every row.")]
Unreadable = Annotated[
    Literal["fail", "missing"],
    typer.Option(help="A cell that should be a number and is not: fail its row, or price it."),
]
TokenFile = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="Holds the bearer token; or set HOTSET_TOKEN."),
]
TlsCa = Annotated[
    str | None,
    typer.Option(metavar="FILE", help='Use TLS, trusting this authority (or "system").'),
]
TlsClientCert = Annotated[
    str | None, typer.Option(metavar="FILE", help="This client's certificate, for mutual TLS.")
]
TlsClientKey = Annotated[
    str | None, typer.Option(metavar="FILE", help="The private key of that certificate.")
]


def connect(
    server: str | None,
    token_file: str | None,
    tls_ca: str | None,
    tls_cert: str | None,
    tls_key: str | None,
) -> "closing[Channel]":
    """A channel for a person who is waiting, so it soon gives up on an absent server."""
    from hotset.client.channel import Channel
    from hotset.client.connection import Connection, read_token

    token = read_token(token_file)
    return closing(Channel(Connection(server, 60, 5, token, tls_ca, tls_cert, tls_key)))
