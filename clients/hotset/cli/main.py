"""The entry point: picks the subcommand, and turns errors into messages and exit codes."""

import atexit
import gc
import io
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from hotset.cli.console import FAILED, INTERRUPTED, complain
from hotset_core.errors import HotsetError

# Only the chosen command's module is imported, so `serve` never pays for Polars or LightGBM.
# Each has a `command`: a function, or a Typer group.
_COMMANDS = {
    "demo": ("demo", "Train, serve and score generated ads, in under a minute."),
    "train": ("train", "Train one price model for each segment of a table."),
    "import": ("import_", "Publish your own scikit-learn, LightGBM, XGBoost and CatBoost models."),
    "models": ("models", "List, show, verify, roll back, remove and prune a store's models."),
    "releases": ("releases", "List, compare, promote and roll back a store's releases."),
    "serve": ("serve", "Serve a store's models under a memory limit."),
    "predict": ("predict", "Ask a server for one price."),
    "score": ("score", "Price every row of a file."),
    "stats": ("stats", "Show a server's cache and memory figures."),
    "simulate": ("simulate", "Replay traffic against cache policies."),
    "tune": ("tune", "Find how much memory your traffic needs."),
    "forecast": ("forecast", "Learn which segments are about to be asked for."),
    "cluster": ("cluster", "Run several servers behind Envoy, sharded by segment."),
}


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"hotset {version('hotset')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Serve more regression models than fit in RAM, under a hard memory limit."""


def _build(chosen: str | None) -> typer.Typer:
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )
    for name, (module, summary) in _COMMANDS.items():
        if name != chosen:
            app.command(name, short_help=summary)(lambda: None)
        elif isinstance(command := import_module(f"hotset.cli.{module}").command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def main() -> None:
    atexit.register(gc.freeze)  # Spares a last collection, which takes a tenth of a second or more.
    if isinstance(sys.stdout, io.TextIOWrapper):  # Not every locale can spell every segment.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        _build(next((word for word in sys.argv[1:] if word in _COMMANDS), None))(prog_name="hotset")
    except HotsetError as error:
        complain(str(error))
        sys.exit(FAILED)
    except BrokenPipeError:
        # Python flushes standard output once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(FAILED)
    except OSError as error:
        complain(f"{error.filename}: {error.strerror}" if error.filename else str(error))
        sys.exit(FAILED)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
