"""How `hotset models` and `hotset releases` word counts, times and figures."""

from datetime import UTC, datetime

from hotset_store.versioned import Figures

FIGURES_HEADER = ("rows", "median price", "held out", "mean error", "median error", "in interval")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def timestamp(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def figure_cells(figures: Figures) -> tuple[str, ...]:
    return (
        f"{figures.rows:,}",
        _amount(figures.price_level),
        f"{figures.rows_held_out:,}",
        _amount(figures.mae),
        _share(figures.median_relative_error),
        _share(figures.coverage),
    )


def _amount(value: float | None) -> str:
    return "-" if value is None else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _share(value: float | None) -> str:
    return "-" if value is None else f"{value:.1%}"
