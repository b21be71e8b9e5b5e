"""Line charts against a logarithmic axis of bytes, as inline SVG that the page's CSS colours."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from html import escape

from hotset_core.sizes import format_size

_WIDTH, _HEIGHT = 520, 340
_LEFT, _RIGHT, _TOP, _BOTTOM = 62, 500, 12, 296


@dataclass(frozen=True)
class Series:
    """One labelled line of a chart."""

    label: str
    style: str
    """A CSS class."""
    points: Sequence[tuple[int, float]]


@dataclass(frozen=True)
class _Axes:
    least: int
    most: int
    top: float

    def x(self, size: int) -> float:
        share = math.log(size / self.least) / (math.log(self.most / self.least) or 1)
        return round(_LEFT + share * (_RIGHT - _LEFT), 1)

    def y(self, value: float) -> float:
        return round(_BOTTOM - value / self.top * (_BOTTOM - _TOP), 1)


def chart(
    title: str, lines: Sequence[Series], show: Callable[[float], str], target: float | None = None
) -> str:
    """The first line is drawn on top. `show` words a value, and `target` gets a rule."""
    sizes, values = zip(*(point for line in lines for point in line.points), strict=True)
    ticks = _round_steps(max(*values, target or 0))
    axes = _Axes(min(sizes), max(sizes), ticks[-1])
    parts = [*_grid(axes, ticks, show)]
    if target is not None:
        y = axes.y(target)
        parts.append(f'<path class="target" d="M{_LEFT} {y}H{_RIGHT}"/>')
        parts.append(f'<text x="{_LEFT + 6}" y="{y + 15}">target</text>')
    parts += [_draw(line, axes, show) for line in reversed(lines)]
    return (
        f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{escape(title)}">\n'
        + "\n".join(parts)
        + "\n</svg>"
    )


def _round_steps(highest: float) -> list[float]:
    """From zero to `highest` or past it, in at most five steps of a round size."""
    highest = highest or 1
    decade = 10.0 ** math.floor(math.log10(highest / 5))
    step = next(n * decade for n in (1, 2, 5, 10) if 5 * n * decade >= highest)
    return [n * step for n in range(math.ceil(highest / step - 1e-9) + 1)]


def _grid(axes: _Axes, ticks: list[float], show: Callable[[float], str]) -> Iterator[str]:
    for tick in ticks:
        y = axes.y(tick)
        yield f'<path class="grid" d="M{_LEFT} {y}H{_RIGHT}"/>'
        yield f'<text x="{_LEFT - 8}" y="{y + 4}" text-anchor="end">{escape(show(tick))}</text>'
    powers = range((axes.least - 1).bit_length(), axes.most.bit_length())
    for power in powers[:: 1 if len(powers) <= 6 else 2]:
        x, label = axes.x(2**power), format_size(2**power).replace(".0", "")
        yield f'<path class="grid" d="M{x} {_TOP}V{_BOTTOM}"/>'
        yield f'<text x="{x}" y="{_BOTTOM + 18}" text-anchor="middle">{label}</text>'
    middle = (_LEFT + _RIGHT) // 2
    yield f'<text x="{middle}" y="{_HEIGHT - 4}" text-anchor="middle">cache budget</text>'


def _draw(line: Series, axes: _Axes, show: Callable[[float], str]) -> str:
    path = " ".join(f"{axes.x(size)},{axes.y(value)}" for size, value in line.points)
    dots = "".join(
        f'<circle cx="{axes.x(size)}" cy="{axes.y(value)}" r="2.5"><title>'
        f"{escape(line.label)}: {escape(show(value))} at {format_size(size)}</title></circle>"
        for size, value in line.points
    )
    return f'<g class="{line.style}"><polyline points="{path}"/>{dots}</g>'
