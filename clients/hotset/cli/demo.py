"""`hotset demo`: the whole job on generated ads, by the same code as the other commands."""

import shutil
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from hotset import Client
from hotset.cli.console import JsonFlag, note, print_json, print_table, progress_bar, say
from hotset.cli.pricers import open_pricer
from hotset.cli.stats import summary
from hotset.scoring import score_files
from hotset_core.sizes import format_size
from hotset_offline.training import train
from hotset_offline.training.generated import write_ads
from hotset_server.cluster.processes import started_server

_TRAINING_ADS, _NEW_ADS, _CALLS = 25_000, 5_000, 3_000
_SEGMENT_BY = ("make", "model")
_MEMORY_LIMIT = "128MiB"
_CACHE_SHARE = 0.25


def command(as_json: JsonFlag = False) -> None:
    """Train, serve and score generated ads, in under a minute. Nothing is downloaded or kept."""
    start = time.monotonic()
    with tempfile.TemporaryDirectory(prefix="hotset-demo-") as scratch:
        report = _run(Path(scratch))
    report["seconds"] = time.monotonic() - start
    if as_json:
        print_json(report)
    else:
        _show(report)


def _run(scratch: Path) -> dict[str, Any]:
    ads, new_ads, store = scratch / "ads.csv", scratch / "new.csv", scratch / "models"
    note(f"Generating {_TRAINING_ADS:,} ads for invented cars, and training a model per segment")
    write_ads(ads, _TRAINING_ADS, seed=0)
    write_ads(new_ads, _NEW_ADS, seed=1)
    with progress_bar() as bar:
        task = bar.add_task("")
        trained = train(
            [ads],
            segment_by=_SEGMENT_BY,
            target="price",
            store=store,
            on_progress=lambda stage, done, total: bar.update(
                task, description=stage, completed=done, total=total
            ),
        )

    budget = int(trained.model_bytes * _CACHE_SHARE)
    note(
        f"Serving {trained.models} models ({format_size(trained.model_bytes)}) "
        f"from a cache of {format_size(budget)}"
    )
    settings = {"memory_limit": _MEMORY_LIMIT, "cache_budget": budget, "save_state": False}
    with started_server(store, settings) as address, Client(address) as client:
        note(f"Calling it over gRPC for {_CALLS:,} prices, then scoring a file of {_NEW_ADS:,}")
        for ad in pl.read_csv(new_ads).head(_CALLS).drop("price").iter_rows(named=True):
            client.predict("/".join(ad[column] for column in _SEGMENT_BY), ad)
        with open_pricer(server=address) as pricer:
            score_files(pricer, [new_ads], scratch / "priced.csv")
        stats = client.stats()

    priced = pl.read_csv(scratch / "priced.csv")
    price = priced["price"]
    return {
        "models": trained.models,
        "rows": priced["prediction"].count(),
        "mean_absolute_error": float(np.abs((priced["prediction"] - price).to_numpy()).mean()),
        "coverage": price.is_between(priced["prediction_low"], priced["prediction_high"]).mean(),
        "examples": priced.head(5).to_dicts(),
        "stats": stats,
    }


def _show(report: dict[str, Any]) -> None:
    say()
    print_table(
        ("model", "year", "mileage", "asking", "predicted", "80% interval"),
        (
            (
                ad["prediction_model"],
                str(ad["year"]),
                *(f"{ad[name]:,.0f}" for name in ("mileage", "price", "prediction")),
                f"{ad['prediction_low']:,.0f} to {ad['prediction_high']:,.0f}",
            )
            for ad in report["examples"]
        ),
    )
    say(
        f"\n{report['rows']:,} generated ads priced: mean absolute error "
        f"{report['mean_absolute_error']:,.0f}, and {report['coverage']:.0%} inside the interval.\n"
    )
    print_table((), summary(report["stats"]), "<<")
    hotset = "hotset" if shutil.which("hotset") else Path(sys.executable).with_name("hotset")
    say(f"\nThat took {report['seconds']:.0f} seconds. To do the same with your own file:\n")
    say(f"  {hotset} train ads.csv --segment-by make,model --target price --store models")
    say(f"  {hotset} serve --store models --memory-limit 512MiB &")
    say(f"  {hotset} score new_ads.csv --server 127.0.0.1:50051 --output priced.csv")
