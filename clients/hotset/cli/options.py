"""Flags that several commands share."""

from typing import Annotated

import typer

DEFAULT_STORE = "./models"

Store = Annotated[
    str,
    typer.Option(envvar="HOTSET_STORE", metavar="DIR", help="A directory, or s3://bucket/prefix."),
]
Server = Annotated[
    str | None,
    typer.Option(metavar="ADDR", help="The server's host:port (default 127.0.0.1:50051)."),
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
