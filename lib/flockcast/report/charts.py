"""Charts as inline SVG, which needs neither scripts nor a plotting library."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from flockcast.core.arrays import Array
from flockcast.history.effects.terms import LEVEL, TREND
from flockcast.report.markup import Html, amount, joined, shortened, tag

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
_INK, _GRID = "#444444", "#e4e4e4"
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 480, 220, 56, 468, 12, 196


class Mark(NamedTuple):
    at: int
    actual: float
    expected: float
    kind: str


@dataclass(frozen=True)
class SeriesView:
    """One series' recent history and forecast, on consecutive periods."""

    name: str
    caption: str
    history: Array
    forecast: Array
    bands: list[tuple[Array, Array]]
    actual: Array | None
    date: Callable[[int], str]
    """Names a position, counted from the start of `history`."""
    anomalies: list[Mark] = field(default_factory=list)
    changes: dict[str, float] = field(default_factory=dict)
    """By component, what it adds in the next month less what it added in the last."""
    components: dict[str, Array] = field(default_factory=dict)


class _Axes:
    def __init__(self, xs: Array, ys: Array) -> None:
        self.xs, self.ys = _extent(xs, 0), _extent(ys, 0.05)

    def x(self, values: Any) -> Any:
        return np.interp(values, self.xs, (_LEFT, _RIGHT))

    def y(self, values: Any) -> Any:
        return np.interp(values, self.ys, (_BOTTOM, _TOP))

    def path(self, xs: Array, ys: Array) -> str:
        """A gap in the values lifts the pen. A lone value shows as a dot."""
        every = len(xs) // 1500 + 1
        xs, ys = self.x(xs[::every]), self.y(ys[::every])
        drawn = np.isfinite(ys)
        starts = drawn & ~np.append(False, drawn[:-1])
        return "".join(
            f"{'M' if new else 'L'}{x:.1f} {y:.1f}{'h0' * new}"
            for x, y, new in zip(xs[drawn], ys[drawn], starts[drawn].tolist(), strict=True)
        )

    def line(self, xs: Array, ys: Array, colour: str, **style: object) -> Html:
        return tag(
            "path",
            d=self.path(xs, ys),
            fill="none",
            stroke=colour,
            stroke_width=1.6,
            stroke_linecap="round",
            **style,
        )

    def grid(self, labels: dict[int, str]) -> list[Html]:
        low, high = self.ys
        unit = 10 ** np.floor(np.log10((high - low) / 4))
        step = next(unit * size for size in (1, 2, 5, 10) if (high - low) / (unit * size) <= 5)
        parts = []
        for value in np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step:
            y = float(self.y(value))
            parts += [
                _stroke(_LEFT, y, _RIGHT, y, _GRID),
                _text(_LEFT - 6, y + 4, _short(value), "end"),
            ]
        # The caption or the page names the zone, and whole minutes need no seconds.
        labels = {
            at: re.sub(r"(?<=\d\d:\d\d):00|(?<=\d) [A-Z][\w/+-]+$", "", text)
            for at, text in labels.items()
        }
        for at, label in labels.items():
            anchor = "start" if at == min(labels) else "end" if at == max(labels) else "middle"
            parts.append(_text(float(self.x(at)), _BOTTOM + 17, label, anchor))
        return parts


def series_chart(view: SeriesView) -> Html:
    past, ahead = np.arange(len(view.history)), len(view.history) + np.arange(len(view.forecast))
    actual = np.empty(0) if view.actual is None else view.actual
    values = np.concatenate(
        [view.history, view.forecast, actual, *(side for band in view.bands for side in band)]
    )
    axes = _Axes(np.array([0, ahead[-1] + 0.5]), values)
    parts = axes.grid({at: view.date(at) for at in {0, int(ahead[-1]) // 2, int(ahead[-1])}})
    edges = np.concatenate([[ahead[0] - 0.5], ahead, [ahead[-1] + 0.5]])
    for low, high in view.bands:
        outline = np.append(np.pad(low, 1, "edge"), np.pad(high, 1, "edge")[::-1])
        parts.append(
            tag(
                "path",
                d=axes.path(np.append(edges, edges[::-1]), outline),
                fill=COLOURS[0],
                opacity="0.15",
            )
        )
    parts += [axes.line(past, view.history, _INK), axes.line(ahead, view.forecast, COLOURS[0])]
    if len(actual):
        parts.append(axes.line(ahead, actual, _INK, stroke_dasharray="2 3"))
    for mark in view.anomalies:
        x, y = float(axes.x(mark.at)), float(axes.y(mark.actual))
        label = tag(
            "title",
            f"{mark.kind} on {view.date(mark.at)}: "
            f"{amount(mark.actual)}, expected {amount(mark.expected)}",
        )
        parts.append(_stroke(x, y, x, float(axes.y(mark.expected)), COLOURS[1]))
        parts.append(
            tag("circle", label, cx=x, cy=y, r=4, fill="#fff", stroke=COLOURS[1], stroke_width=2)
        )
    caption = tag("figcaption", tag("b", shortened(view.name, 80)), " ", view.caption)
    return tag(
        "figure", caption, _svg(f"History and forecast of {shortened(view.name, 80)}", parts)
    )


def component_chart(view: SeriesView) -> Html:
    """Stack the components on the level, above it what adds and below it what takes away."""
    level = view.components[LEVEL] + view.components.get(TREND, 0)
    sizes = {
        name: np.abs(one).sum()
        for name, one in view.components.items()
        if name not in (LEVEL, TREND)
    }
    ranked = [
        name
        for name in sorted(sizes, key=sizes.__getitem__, reverse=True)
        if sizes[name] > 1e-3 * np.abs(level).sum()
    ]
    shown = {name: view.components[name] for name in ranked[: len(COLOURS) - 2]}
    if len(ranked) > len(shown):
        shown["others"] = view.forecast - level - sum(shown.values())
    steps, top, bottom, bars = np.arange(len(level)), level, level, []
    for values in shown.values():
        start = np.where(values > 0, top, bottom)
        top, bottom = top + np.maximum(values, 0), bottom + np.minimum(values, 0)
        bars.append((start, start + values))
    axes = _Axes(np.array([-0.5, len(level) - 0.5]), np.concatenate([top, bottom]))
    parts = axes.grid({at: view.date(len(view.history) + at) for at in {0, len(level) - 1}})
    width, every = min(0.8 * (_RIGHT - _LEFT) / len(level), 40.0), len(level) // 200 + 1
    for colour, (start, end) in zip(COLOURS[1:], bars, strict=False):
        ends = zip(
            axes.x(steps[::every]), axes.y(start[::every]), axes.y(end[::every]), strict=True
        )
        path = "".join(f"M{x:.1f} {low:.1f}V{high:.1f}" for x, low, high in ends)
        parts.append(tag("path", d=path, stroke=colour, stroke_width=width * every, opacity="0.75"))
    parts += [
        axes.line(steps, level, _INK, stroke_dasharray="4 3"),
        axes.line(steps, view.forecast, COLOURS[0]),
    ]
    key = [
        joined([tag("span", " ■\u00a0", style=f"color:{colour}"), shortened(name, 40)])
        for name, colour in zip(shown, COLOURS[1:], strict=False)
    ]
    caption = tag(
        "figcaption",
        "The forecast is level and trend (dashed), and",
        *key,
        " nothing else" * (not key),
    )
    return tag("figure", caption, _svg("Components of the forecast", parts))


def change_chart(changes: dict[str, float], title: str) -> Html:
    shown = sorted(changes.items(), key=lambda one: -abs(one[1]))[:7]
    low, high = _extent(np.array([0, *(value for _, value in shown)]), 0.01)
    parts = []
    for at, (name, value) in enumerate(shown):
        zero, end = np.interp([0, value], (low, high), (150, _RIGHT - 70)).tolist()
        y = 14.0 + 20 * at
        parts += [
            _text(140, y + 4, shortened(name, 22), "end"),
            _text(_RIGHT, y + 4, amount(value, "+"), "end"),
        ]
        parts += [
            _stroke(zero, y - 10, zero, y + 10, _GRID),
            _stroke(zero, y, end, y, COLOURS[2 if value > 0 else 1], 12),
        ]
    return tag("figure", tag("figcaption", title), _svg(title, parts, 10 + 20 * len(shown)))


def shape_chart(values: Array, colour: str) -> Html:
    steps = np.arange(len(values))
    axes = _Axes(steps, np.append(values, 0))
    return _svg("A typical series", [*axes.grid({}), axes.line(steps, values, colour)])


def step_chart(errors: dict[str, Array]) -> Html:
    steps = np.arange(len(next(iter(errors.values())))) + 1
    axes = _Axes(steps, np.concatenate([[0], *errors.values()]))
    parts = axes.grid({int(at): f"step {at}" for at in {1, (len(steps) + 1) // 2, len(steps)}})
    for at, (name, values) in enumerate(errors.items()):
        parts += [
            axes.line(steps, values, COLOURS[at]),
            _text(_RIGHT, _BOTTOM - 20 - 14 * at, name, "end", COLOURS[at]),
        ]
    return _svg("Error by step", parts)


def coverage_chart(curves: dict[str, list[tuple[float, float]]]) -> Html:
    """Draw achieved against promised percentages. Bounds that hold lie on the diagonal."""
    ends = np.array([0.0, 100.0])
    axes = _Axes(ends, ends)
    parts = axes.grid({at: f"promised {at}%" for at in (0, 50, 100)})
    parts.append(axes.line(ends, ends, _INK, stroke_dasharray="2 3"))
    for at, ((name, points), colour) in enumerate(zip(curves.items(), COLOURS, strict=False)):
        pairs = np.reshape(points, (-1, 2))
        parts.append(axes.line(pairs[:, 0], pairs[:, 1], colour))
        for promised, achieved in points:
            label = tag("title", f"{name}: {achieved:.1f}% achieved, {promised:g}% promised")
            x, y = float(axes.x(promised)), float(axes.y(achieved))
            parts.append(tag("circle", label, cx=x, cy=y, r=3, fill=colour))
        parts.append(_text(_LEFT + 8, _TOP + 24 + 14 * at, shortened(name, 30), "start", colour))
    return _svg("Achieved against promised coverage", parts)


def scatter_chart(points: Array, colours: Sequence[str]) -> Html:
    axes = _Axes(points[:, 0], points[:, 1])
    xs = axes.x(points[:, 0]) - _LEFT / 2
    ys = axes.y(points[:, 1])
    radius = 2 if len(points) > 300 else 4
    dots = [
        tag("circle", cx=float(x), cy=float(y), r=radius, fill=colour, opacity="0.6")
        for x, y, colour in zip(xs, ys, colours, strict=True)
    ]
    return _svg("Map of the clusters", dots)


def critical_difference_chart(comparison: dict[str, Any]) -> Html:
    """Demšar's diagram: methods at their mean rank, with a bar over those that do not differ."""
    methods, cliques = comparison["methods"], comparison["cliques"]
    count, half, first_row = len(methods), (len(methods) + 1) // 2, 52 + 7 * len(cliques)
    left, right = 140, _WIDTH - 140
    xs = np.interp([one["rank"] for one in methods], (1, count), (left, right)).tolist()
    parts = [_stroke(left, 26, right, 26, _INK)]
    for rank in range(1, count + 1, count // 12 + 1):
        x = float(np.interp(rank, (1, count), (left, right)))
        parts += [_stroke(x, 22, x, 26, _INK), _text(x, 16, str(rank), "middle")]
    for at, (one, x) in enumerate(zip(methods, xs, strict=True)):
        y, end = first_row + 16 * min(at, count - 1 - at), left - 6 if at < half else right + 6
        parts += [_stroke(x, 26, x, y, _INK), _stroke(x, y, end, y, _INK)]
        parts.append(
            _text(
                end + (-3 if at < half else 3),
                y + 4,
                shortened(one["member"], 22),
                "end" if at < half else "start",
            )
        )
    for at, (first, last) in enumerate(cliques):
        parts.append(_stroke(xs[first] - 3, 36 + 7 * at, xs[last] + 3, 36 + 7 * at, COLOURS[1], 3))
    return _svg("Critical-difference diagram", parts, first_row + 16 * half)


def _svg(label: str, parts: list[Html], height: int = _HEIGHT) -> Html:
    style = f"width:100%;max-width:{_WIDTH + 120}px;background:#fff;font:11px sans-serif"
    return tag(
        "svg", *parts, viewBox=f"0 0 {_WIDTH} {height}", role="img", aria_label=label, style=style
    )


def _stroke(x1: float, y1: float, x2: float, y2: float, colour: str, width: int = 1) -> Html:
    return tag("line", x1=x1, y1=y1, x2=x2, y2=y2, stroke=colour, stroke_width=width)


def _text(x: float, y: float, text: str, anchor: str, colour: str = _INK) -> Html:
    return tag("text", text, x=x, y=y, text_anchor=anchor, fill=colour)


def _extent(values: Array, margin: float) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = (float(finite.min()), float(finite.max())) if len(finite) else (0.0, 0.0)
    pad = margin * (high - low) if high - low > 1e-9 * abs(high) else abs(high) / 10 or 1.0
    return low - pad, high + pad


def _short(value: float) -> str:
    size, suffix = next(
        (
            (size, suffix)
            for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k"))
            if abs(value) >= size
        ),
        (1, ""),
    )
    return f"{value / size + 0:.5g}{suffix}"
