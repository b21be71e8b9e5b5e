"""`hotset serve`."""

import os
from typing import Annotated, Any

import typer


def _flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def command(
    store: Annotated[
        str | None, _flag("DIR", "A store, or a plain folder of models (default ./models).")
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
        bool | None, typer.Option("--prefetch", help="Load what the forecaster expects, ahead.")
    ] = None,
) -> None:
    """Serve a store's models under a memory limit.

    Flags win over HOTSET_* variables, and those over hotset.toml. SIGHUP reads the settings
    again; SIGTERM finishes the calls in flight and stops.
    """
    flags = dict(locals())
    del flags["config"]
    # Libraries read these as they are imported. Left alone, each starts a thread for every core.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")

    from hotset_server.app import serve
    from hotset_server.config import load_settings

    serve(lambda: load_settings(config, flags))
