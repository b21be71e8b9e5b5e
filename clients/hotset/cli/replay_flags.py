"""What `hotset simulate` and `hotset tune` share."""

from collections.abc import Mapping
from typing import Annotated

import typer

from hotset.cli.console import split_names
from hotset_core.errors import InvalidArgumentError, quoted
from hotset_server.cache.registry import parse_policy

Options = Annotated[
    list[str] | None,
    typer.Option("--option", metavar="NAME=VALUE", help="A policy's option. Repeatable."),
]
Store = Annotated[
    str | None,
    typer.Option(metavar="DIR", help="The models, for a trace or ads file with no sizes."),
]
SegmentBy = Annotated[
    str | None,
    typer.Option(metavar="A,B", help="Read ads, as one request for each row's segment."),
]
Seed = Annotated[int, typer.Option(metavar="N", min=0, help="Seeds the policies' random choices.")]


def policy_options(pairs: list[str] | None) -> dict[str, object]:
    options: dict[str, object] = {}
    for pair in pairs or ():
        name, _, value = map(str.strip, pair.partition("="))
        if not (name and value):
            raise typer.BadParameter(f"{quoted(pair)} is not NAME=VALUE", param_hint="--option")
        options[name] = value
    return options


def policies(flags: list[str], options: Mapping[str, object], *, simulator: bool) -> list[str]:
    """The policies named, each checked along with its options before any file is read."""
    names = list(dict.fromkeys(split_names(",".join(flags))))
    if not names:
        raise typer.BadParameter("name at least one policy", param_hint="--policy")
    try:
        for name in names:
            parse_policy(name, options, simulator=simulator)
    except InvalidArgumentError as error:
        raise typer.BadParameter(str(error)) from None
    return names
