"""`hotset serve`."""

import os
from typing import Annotated, Any

import typer


def _flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def limit_library_threads() -> None:
    # Libraries read these as they are imported. Left alone, each starts a thread for every core.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")


def command(
    store: Annotated[
        str | None,
        _flag("DIR", "A store or s3://bucket/prefix, or a plain folder (default ./models)."),
    ] = None,
    memory_limit: Annotated[
        str | None,
        _flag("SIZE", "The most RAM for the whole server, such as 512MiB (default 75%)."),
    ] = None,
    cache_budget: Annotated[
        str | None, _flag("SIZE", "The most RAM for models (default: what the limit leaves).")
    ] = None,
    policy: Annotated[
        str | None, _flag("NAME", "Decides which models to keep (default adaptive).")
    ] = None,
    listen: Annotated[
        str | None, _flag("ADDR", "The gRPC address (default 127.0.0.1:50051).")
    ] = None,
    http: Annotated[
        str | None, _flag("ADDR", "Also serve REST, /metrics and the status page here.")
    ] = None,
    config: Annotated[
        str | None, _flag("FILE", "The settings file (default hotset.toml, if there is one).")
    ] = None,
    trace: Annotated[
        str | None, _flag("FILE", "Record the traffic, for simulate, tune and forecast.")
    ] = None,
    pinned: Annotated[
        str | None, _flag("KEYS", "Segments to keep in RAM always, separated by commas.")
    ] = None,
    packed_only: Annotated[
        bool | None, typer.Option("--packed-only", help="Refuse to load any pickle.")
    ] = None,
    state_file: Annotated[
        str | None, _flag("FILE", "Where what the cache learned is kept between runs.")
    ] = None,
    forecaster: Annotated[str | None, _flag("FILE", "Made by `hotset forecast train`.")] = None,
    prefetch: Annotated[
        bool | None,
        typer.Option("--prefetch", help="Load ahead what the forecaster expects. It seldom pays."),
    ] = None,
    disk_cache: Annotated[
        str | None, _flag("DIR", "Where local copies of an S3 store's models are kept.")
    ] = None,
    disk_cache_size: Annotated[
        str | None, _flag("SIZE", "The most disk for those copies (default 10GiB).")
    ] = None,
    tls_cert: Annotated[
        str | None, _flag("FILE", "Use TLS on both ports, with this PEM certificate chain.")
    ] = None,
    tls_key: Annotated[str | None, _flag("FILE", "The private key of that certificate.")] = None,
    tls_client_ca: Annotated[
        str | None, _flag("FILE", "Admit only clients certified by this authority.")
    ] = None,
    token_file: Annotated[
        str | None, _flag("FILE", "The bearer token that callers need; or set HOTSET_TOKEN.")
    ] = None,
    admin_token_file: Annotated[
        str | None, _flag("FILE", "The token for admin calls; or set HOTSET_ADMIN_TOKEN.")
    ] = None,
    behind_proxy: Annotated[
        bool | None,
        typer.Option("--behind-proxy", help="Trust callers on loopback no more than others."),
    ] = None,
    log_format: Annotated[str | None, _flag("FORMAT", "text (the default) or json.")] = None,
    log_level: Annotated[
        str | None, _flag("LEVEL", "debug, info (the default), warning or error.")
    ] = None,
) -> None:
    """Serve a store's models under a memory limit.

    Flags win over HOTSET_* variables, and those over hotset.toml. SIGHUP reads the settings
    again; SIGTERM finishes the calls in flight and stops.
    """
    flags = dict(locals())
    del flags["config"]
    limit_library_threads()

    from hotset_server.app import serve
    from hotset_server.config import load_settings

    serve(lambda: load_settings(config, flags))
