"""Line and scatter charts, as inline SVG that the page's CSS colours."""

import math
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from html import escape
from typing import Self

from hotset_core.sizes import format_size

_WIDTH, _HEIGHT = 520, 340
_LEFT, _RIGHT, _TOP, _BOTTOM = 76, 482, 12, 296

Show = Callable[[float], str]
"""Words a value."""


@dataclass(frozen=True)
class Series:
    """One labelled set of points in a chart."""

    label: str
    style: str
    """A CSS class."""
    points: Sequence[tuple[float, float]]
    joined: bool = True


@dataclass(frozen=True)
class Axis:
    """The span of one side of a chart, and the values marked along it."""

    low: float
    high: float
    ticks: Sequence[float]
    show: Show
    title: str = ""
    logarithmic: bool = False

    @classmethod
    def linear(cls, values: Collection[float], show: Show, title: str = "") -> Self:
        """Around the values, in about five steps of a round size."""
        low, high = min(values), max(values)
        span = high - low or abs(high) or 1
        decade = 10.0 ** math.floor(math.log10(span / 5))
        step = next(n * decade for n in (1, 2, 5, 10) if 5 * n * decade >= span * (1 - 1e-9))
        first = math.floor(low / step + 1e-9)
        last = max(math.ceil(high / step - 1e-9), first + 1)
        ticks = [n * step for n in range(first, last + 1)]
        return cls(ticks[0], ticks[-1], ticks, show, title)

    @classmethod
    def proportional(cls, values: Collection[float], show: Show, title: str = "") -> Self:
        """Logarithmic, if the values are positive and far enough apart to gain by it."""
        low, high = min(values), max(values)
        if low <= 0 or high < 10 * low:
            return cls.linear(values, show, title)
        powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        marks = (1, 2, 5) if high < 100 * low else (1, 3) if high < 1000 * low else (1,)
        ticks = [tick for p in powers for mark in marks if low <= (tick := mark * 10.0**p) <= high]
        return cls(low, high, ticks, show, title, logarithmic=True)

    @classmethod
    def of_bytes(cls, sizes: Collection[int], title: str) -> Self:
        """Logarithmic, and marked at powers of two."""
        powers = range((min(sizes) - 1).bit_length(), max(sizes).bit_length())
        ticks = [2**power for power in powers[:: 1 if len(powers) <= 6 else 2]]

        def show(size: float) -> str:
            return format_size(int(size)).replace(".0", "")

        return cls(min(sizes), max(sizes), ticks, show, title, logarithmic=True)

    def place(self, value: float, start: int, end: int) -> float:
        scale: Callable[[float], float] = math.log if self.logarithmic else float
        share = (scale(value) - scale(self.low)) / (scale(self.high) - scale(self.low) or 1)
        return round(start + share * (end - start), 1)


def chart(
    title: str, series: Sequence[Series], x: Axis, y: Axis, target: float | None = None
) -> str:
    """The first series is drawn on top, and `target` gets a rule."""
    parts = [*_grid(x, y)]
    if target is not None:
        height = y.place(target, _BOTTOM, _TOP)
        parts.append(f'<path class="target" d="M{_LEFT} {height}H{_RIGHT}"/>')
        parts.append(f'<text x="{_LEFT + 6}" y="{height + 15}">target</text>')
    parts += [_draw(each, x, y) for each in reversed(series)]
    return (
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(title)}">\n'
        + "\n".join(parts)
        + "\n</svg>"
    )


def _grid(x: Axis, y: Axis) -> Iterator[str]:
    for tick in y.ticks:
        at = y.place(tick, _BOTTOM, _TOP)
        yield f'<path class="grid" d="M{_LEFT} {at}H{_RIGHT}"/>'
        yield f'<text x="{_LEFT - 8}" y="{at + 4}" text-anchor="end">{escape(y.show(tick))}</text>'
    for tick in x.ticks:
        at, label = x.place(tick, _LEFT, _RIGHT), escape(x.show(tick))
        yield f'<path class="grid" d="M{at} {_TOP}V{_BOTTOM}"/>'
        yield f'<text x="{at}" y="{_BOTTOM + 18}" text-anchor="middle">{label}</text>'
    middle = (_LEFT + _RIGHT) // 2
    yield f'<text x="{middle}" y="{_HEIGHT - 4}" text-anchor="middle">{escape(x.title)}</text>'


def _draw(series: Series, x: Axis, y: Axis) -> str:
    places = [(x.place(a, _LEFT, _RIGHT), y.place(b, _BOTTOM, _TOP)) for a, b in series.points]
    dots = "".join(
        f'<circle cx="{left}" cy="{top}" r="2.5"><title>'
        f"{escape(f'{series.label}: {y.show(b)} at {x.show(a)}')}</title></circle>"
        for (left, top), (a, b) in zip(places, series.points, strict=True)
    )
    path = " ".join(f"{left},{top}" for left, top in places)
    line = f'<polyline points="{path}"/>' if series.joined else ""
    return f'<g class="{series.style}">{line}{dots}</g>'
