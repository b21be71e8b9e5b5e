"""`hotset predict`."""

from typing import Annotated

import typer

from hotset.cli import options
from hotset.cli.console import JsonFlag, note, print_json, print_table, say
from hotset.client import rows
from hotset.client.missing_values import row_warnings
from hotset.client.results import Prediction
from hotset.request_options import RequestOptions
from hotset_core.errors import quoted

_NULLS = ("", "null")


def command(
    segment: Annotated[str, typer.Argument(metavar="SEGMENT", help="Such as vw/golf.")],
    features: Annotated[
        list[str] | None,
        typer.Argument(metavar="NAME=VALUE...", help="NAME= or NAME=null is a missing value."),
    ] = None,
    server: options.Server = None,
    no_fallback: Annotated[
        bool, typer.Option("--no-fallback", help="Fail rather than use a parent or global model.")
    ] = False,
    release: options.Release = None,
    explain: Annotated[
        bool, typer.Option("--explain", help="Show what each feature added or took.")
    ] = False,
    as_json: JsonFlag = False,
    token_file: options.TokenFile = None,
    tls_ca: options.TlsCa = None,
    tls_cert: options.TlsClientCert = None,
    tls_key: options.TlsClientKey = None,
) -> None:
    """Ask a server for one price, as in: hotset predict vw/golf year=2017 mileage=42000"""
    asked = RequestOptions(not no_fallback, release, explain)
    call = rows.predict_call(segment, _read_pairs(features or []), asked)
    with options.connect(server, token_file, tls_ca, tls_cert, tls_key) as channel:
        reply = channel.send(call)
    price = rows.read_reply(reply, asked)
    if as_json:
        print_json(_report(price))
        return
    _show(price)
    for name in price.unseen:
        note(f"note: the model never saw this {name} in training")
    for name in price.out_of_range:
        note(f"note: this {name} is far outside the model's training data")
    for warning in row_warnings(call.request, reply):
        note(f"note: {warning}")


def _report(price: Prediction) -> dict[str, object]:
    report: dict[str, object] = {
        "prediction": price.value,
        "prediction_low": price.low,
        "prediction_high": price.high,
        "model": price.model,
        "version": price.version,
        "fallback": price.fallback,
        "release": price.release,
        "unseen": price.unseen,
        "out_of_range": price.out_of_range,
        "missing": price.missing,
    }
    if price.base is not None:
        report |= {"base": price.base, "contributions": price.contributions}
    return report


def _show(price: Prediction) -> None:
    say(_figure(price.value))
    if price.low is not None and price.high is not None:
        say(f"80% interval: {_figure(price.low)} to {_figure(price.high)}")
    say(f"model: {price.model}@{price.version}" + (" (a fallback)" if price.fallback else ""))
    if price.release is not None:
        say(f"release: {price.release}")
    if price.base is not None:
        places = 2 if abs(price.value) >= 100 else 4
        amounts = [(name, f"{amount:+.{places}f}") for name, amount in price.contributions.items()]
        say()
        print_table((), [("base", f"{price.base:.{places}f}"), *amounts])


def _read_pairs(pairs: list[str]) -> dict[str, str | None]:
    """Everything goes as text, since only the model knows whether 007 is a number."""
    features: dict[str, str | None] = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not (name and equals):
            raise typer.BadParameter(f"{quoted(pair)} is not NAME=VALUE, as in year=2017")
        if name in features:
            raise typer.BadParameter(f"{quoted(name)} is given twice")
        features[name] = None if value.strip().lower() in _NULLS else value
    return features


def _figure(value: float) -> str:
    return f"{value:.2f}" if abs(value) >= 100 else f"{value:.6g}"
