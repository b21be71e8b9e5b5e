"""Generated car ads, for the demo, tests and benchmarks. Every make and model is invented."""

from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

_MAKES = (
    "Aldera Borvik Calvane Dorran Elvaro Fennick Galdor Halcyra Istrel Jorvane "
    "Kestrova Lumara Marvek Norvane Orlena Pellion Quenby Rovanna Selkor Tavira"
)
_MODELS = (
    "Alder Basalt Cirrus Dune Ember Fjord Gale Heron Isle Juniper Kite Larch Mesa Nimbus Osprey "
    "Pika Quill Reef Sorrel Tarn Umber Vale Wren Yarrow"
)
_MODELS_PER_MAKE = 15
_FUELS = np.array(["Petrol", "Diesel", "Hybrid"])
_GEARBOXES = np.array(["Manual", "Automatic"])
_NEWEST = 2025
_BLOCK_ROWS = 250_000


def write_ads(path: str | Path, rows: int, seed: int = 0) -> None:
    """Write a CSV of ads. The seed picks the ads; the market behind them is always the same."""
    market, random = _market(), np.random.default_rng(seed)
    with Path(path).open("wb") as file:
        for first in range(0, max(rows, 1), _BLOCK_ROWS):
            ads = _ads(market, random, first, min(_BLOCK_ROWS, rows - first))
            ads.write_csv(file, include_header=not first)


def _market() -> dict[str, NDArray[Any]]:
    """What is true of each of 300 make/model segments."""
    random = np.random.default_rng(1886)
    makes = _MAKES.split()
    count = len(makes) * _MODELS_PER_MAKE
    prestige = np.repeat(random.normal(0, 0.28, len(makes)), _MODELS_PER_MAKE)
    bulk = random.normal(0, 0.3, count)
    # Zipf-Mandelbrot: a few best sellers, and a long tail that still has some ads.
    popularity = 1 / (random.permutation(count) + 6)
    return {
        "make": np.repeat(makes, _MODELS_PER_MAKE),
        "model": np.concatenate(
            [random.choice(_MODELS.split(), _MODELS_PER_MAKE, replace=False) for _ in makes]
        ),
        "share": popularity / popularity.sum(),
        "log_price": np.log(29_000) + prestige + bulk,
        "litres": np.clip(1.7 + 1.4 * bulk + 0.6 * prestige, 1.0, 4.0),
        "ageing": random.uniform(0.05, 0.13, count),
        "wear": random.uniform(0.015, 0.04, count),
        "facelift": random.integers(_NEWEST - 9, _NEWEST, count),
        "fuel_premium": random.normal([0, 0.02, 0.1], [0, 0.06, 0.05], (count, len(_FUELS))),
        "automatic": random.uniform(0.1, 0.9, count),
    }


def _ads(
    market: dict[str, NDArray[Any]], random: np.random.Generator, first: int, rows: int
) -> pl.DataFrame:
    segment = random.choice(len(market["share"]), rows, p=market["share"])
    car = {name: values[segment] for name, values in market.items()}
    age = np.minimum(random.gamma(2.4, 2.1, rows), 18)
    year = _NEWEST - age.astype(int)
    mileage = age * random.lognormal(np.log(8_500), 0.38, rows)
    fuel = random.choice(len(_FUELS), rows, p=[0.55, 0.33, 0.12])
    automatic = random.random(rows) < car["automatic"]
    upgrade = random.choice([0.85, 1.0, 1.3], rows, p=[0.3, 0.5, 0.2])
    log_price = (
        car["log_price"]
        - car["ageing"] * (_NEWEST - year)
        - car["wear"] * mileage / 10_000
        + 0.09 * (year >= car["facelift"])
        + car["fuel_premium"][np.arange(rows), fuel]
        + 0.06 * automatic
        + 0.4 * np.log(upgrade)
        + random.normal(0, 0.045 + 0.004 * age)
    )
    return pl.DataFrame(
        {
            "ad_id": np.arange(first, first + rows) + 100_001,
            "make": car["make"],
            "model": car["model"],
            "year": year,
            "mileage": mileage.astype(int),
            "fuel": _FUELS[fuel],
            "gearbox": _GEARBOXES[automatic.astype(int)],
            "engine_size": (car["litres"] * upgrade).round(1),
            "price": np.maximum(np.exp(log_price), 400).round(-1).astype(int),
        }
    )
