"""What a chart shows, and drawing it as a PNG."""

import base64
import io
import math
import textwrap
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from tafelwerk.methods.arrays import Floats
from tafelwerk.report.wording import number

#: Okabe and Ito's colours, which the colour-blind can tell apart. Dashes repeat the difference for print in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", (0, (5, 1.5)), (0, (1.2, 1.2)), (0, (6, 1.5, 1.2, 1.5)), (0, (3, 2.5)), "-", (0, (9, 2)))
_INK, _GREY, _GRID = "#222222", "#555555", "#E4E4E4"
#: In inches, for the text width of an A4 page.
_WIDTH, _LEFT, _GAP, _ROWS = 7.2, 0.78, 0.16, (2.05, 1.05)
_DPI = 150


@dataclass(frozen=True, eq=False)
class Series:
    """A `line` has its bounds as a band, `observed` points and `points` have them as bars. NaN leaves a gap.

    `cells` are squares at whole x and y, coloured by `z`.
    """

    label: str
    x: Floats
    y: Floats
    style: Literal["line", "steps", "points", "observed", "bars", "cells"] = "line"
    lower: Floats | None = None
    upper: Floats | None = None
    #: From -1, which is blue, to 1, which is red.
    z: Floats | None = None


@dataclass(frozen=True, eq=False)
class Panel:
    series: Sequence[Series]
    #: Vertical lines, such as joins.
    marks: Sequence[float] = ()
    shaded: Sequence[float] = ()


@dataclass(frozen=True, eq=False)
class Row:
    """Panels that share a vertical axis, by their titles."""

    label: str
    panels: dict[str, Panel]
    log: bool = False
    #: Horizontal lines, such as 100 %.
    levels: Sequence[float] = ()


@dataclass(frozen=True, eq=False)
class Chart:
    title: str
    caption: str
    x_label: str
    rows: Sequence[Row]
    #: Names for the positions 0, 1, ... of the horizontal axis, where it holds no numbers.
    categories: Sequence[str] = field(default=())


@dataclass(frozen=True)
class Plot:
    """A drawn chart. `png` is in base64."""

    title: str
    caption: str
    png: str


def _drawable(row: Row) -> Floats:
    values = np.concatenate([np.empty(0), *(each.y for panel in row.panels.values() for each in panel.series)])
    return np.asarray(values[np.isfinite(values)])


def _is_log(row: Row) -> bool:
    return row.log and bool((_drawable(row) > 0).any())


def _scaled(values: Floats, log: bool) -> Floats:
    """Logarithms go on a plain axis, which draws several times faster than matplotlib's logarithmic one."""
    return np.log10(values, out=np.full(values.shape, np.nan), where=values > 0) if log else values


def _round_ticks(low: float, high: float, most: int, *, whole: bool = False) -> list[float]:
    from matplotlib.ticker import MaxNLocator

    ticks = MaxNLocator(most, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1).tick_values(low, high)
    return [0.0 if abs(tick) < (high - low) * 1e-9 else float(tick) for tick in ticks if low <= tick <= high]


def _vertical(row: Row, most: int) -> tuple[float, float, dict[float, str]]:
    """The axis's limits and ticks. Bounds may widen it by a quarter at each end, and are cut off beyond."""
    log, series = _is_log(row), [each for panel in row.panels.values() for each in panel.series]
    zero = [0.0] if any(each.style == "bars" for each in series) else []
    values = _scaled(np.concatenate([_drawable(row), row.levels, zero]), log)
    low, high = np.nanmin(values), np.nanmax(values)
    bounds = [_scaled(side, log) for each in series for side in (each.lower, each.upper) if side is not None]
    outer = np.concatenate([values, *bounds])
    outer = outer[np.isfinite(outer)]
    if series[0].style == "cells":
        return low - 0.6, high + 0.6, {tick: number(tick, 10) for tick in _round_ticks(low, high, most, whole=True)}
    reach = (high - low) / 4 if series[0].style != "points" else math.inf
    low, high = max(outer.min(), low - reach), min(outer.max(), high + reach)
    pad = (high - low) * 0.05 if high - low > 1e-7 * max(abs(high), 1e-9) else abs(high) * 0.05 or 1
    low, high = low if zero and low == 0 and high > 0 else low - pad, high + pad
    if not log:
        return low, high, {tick: number(tick, 10) for tick in _round_ticks(low, high, most)}
    decades = range(math.floor(low), math.ceil(high) + 1, math.ceil((high - low) / 8))
    steps = (1,) if high - low > 2.6 else (1, 2, 5)
    ticks = [step * 10.0**decade for decade in decades for step in steps if low <= math.log10(step) + decade <= high]
    ticks = ticks if len(ticks) > 2 else _round_ticks(10**low, 10**high, most)
    return low, high, {math.log10(tick): number(tick) for tick in ticks if tick > 0}


def _horizontal(chart: Chart, panels: int) -> tuple[float, float, dict[float, str]]:
    if names := chart.categories:
        every = math.ceil(len(names) / (48 // panels))
        return -0.6, len(names) - 0.4, {n: _short(names[n], 24) for n in range(0, len(names), every)}
    x = np.concatenate([each.x for row in chart.rows for panel in row.panels.values() for each in panel.series])
    pad = max(np.ptp(x) * 0.025, 0.6 if (whole := not (x % 1).any()) or not np.ptp(x) else 0)
    low, high = x.min() - pad, x.max() + pad
    return (
        low,
        high,
        {tick: number(tick, 10, marks=False) for tick in _round_ticks(low, high, 14 // panels, whole=whole)},
    )


def _short(text: str, most: int) -> str:
    text = " ".join(text.split())
    return text if len(text) <= most else text[: most - 1] + "\N{HORIZONTAL ELLIPSIS}"


def _strokes(x: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Vertical strokes as one broken line."""
    return np.repeat(x, 3), np.column_stack([low, high, np.full(x.size, np.nan)]).ravel()


def _draw_series(axes: Any, series: Series, pen: int, log: bool, floor: float) -> Any:
    """Gives the artist that stands for the series in the legend."""
    x, y = series.x, _scaled(series.y, log)
    if series.z is not None:
        image = np.full((int(np.ptp(y)) + 1, int(np.ptp(x)) + 1), np.nan)
        image[(y - y.min()).astype(int), (x - x.min()).astype(int)] = series.z
        edges = [np.arange(each.min() - 0.5, each.max() + 1) for each in (x, y)]
        return axes.pcolormesh(*edges, image, cmap="RdBu_r", vmin=-1, vmax=1, zorder=1.2)
    colour, dashes = (_GREY, "-") if series.style == "observed" else (COLOURS[pen], _DASHES[pen])
    if series.lower is not None and series.upper is not None:
        lower = np.where(series.lower <= 0, floor, _scaled(series.lower, log)) if log else series.lower
        if series.style == "line":
            axes.fill_between(x, lower, _scaled(series.upper, log), color=colour, alpha=0.2, linewidth=0)
        else:
            shade = "#A8A8A8" if series.style == "observed" else colour
            # With thin data, the bars of the ages without a death would hide all else.
            lower = np.where(np.isnan(y), np.nan, lower)
            axes.plot(*_strokes(x, lower, _scaled(series.upper, log)), color=shade, linewidth=0.8, zorder=1.8)
    if series.style == "bars":
        left, right = x - 0.4, x + 0.4
        heights = np.column_stack([y * 0, y, y, y * 0]).ravel()
        return axes.fill(np.column_stack([left, left, right, right]).ravel(), heights, color=colour, linewidth=0)[0]
    if series.style in ("observed", "points"):
        if log and (zero := series.y == 0).any():
            axes.plot(x[zero], np.full(zero.sum(), floor), "v", color=colour, markersize=2.5, clip_on=False)
        marker, size = ("o", 1.8) if series.style == "observed" else ("osD^vPX"[pen], 3.5)
        return axes.plot(x, y, marker, color=colour, markersize=size, zorder=1.9)[0]
    known = np.pad(np.isfinite(y), 1)
    # A value without neighbours makes no line.
    if (alone := known[1:-1] & ~known[:-2] & ~known[2:]).any():
        axes.plot(x[alone], y[alone], "o", color=colour, markersize=2.5)
    drawn = "steps-mid" if series.style == "steps" else "default"
    return axes.plot(x, y, color=colour, linestyle=dashes, linewidth=1.25, drawstyle=drawn, zorder=2 + pen / 20)[0]


def _draw_panel(axes: Any, panel: Panel, row: Row, x_axis: Any, y_axis: Any, pens: dict[str, int]) -> dict[str, Any]:
    (left, right, across), (bottom, top, up), log = x_axis, y_axis, _is_log(row)
    # One line for the whole grid: ticks are the dearest thing to draw.
    axes.set_axis_off()
    axes.set_xlim(left, right)
    axes.set_ylim(bottom, top)

    def rules(xs: Sequence[float], ys: Sequence[float], **style: Any) -> None:
        points = [point for x in xs for point in ((x, bottom), (x, top), (np.nan, np.nan))]
        points += [point for y in ys for point in ((left, y), (right, y), (np.nan, np.nan))]
        if points:
            axes.plot(*np.array(points).T, **style)

    rules(list(across), list(up), color=_GRID, linewidth=0.6, zorder=1)
    rules([left], [bottom], color=_GREY, linewidth=0.7, zorder=1.5, clip_on=False)
    rules([], list(_scaled(np.array(row.levels, float), log)), color=_GREY, linewidth=0.6, zorder=1.5)
    rules(panel.marks, [], color=_GREY, linewidth=0.5, linestyle=(0, (2, 2)), zorder=1.5)
    if panel.shaded:
        axes.axvspan(panel.shaded[0] - 0.5, panel.shaded[1] + 0.5, color="#F7F0DF", linewidth=0, zorder=0.5)
    return {each.label: _draw_series(axes, each, pens.get(each.label, 0), log, bottom) for each in panel.series}


def _figure(chart: Chart) -> Any:
    from matplotlib.figure import Figure

    titles = list(dict.fromkeys(title for row in chart.rows for title in row.panels))
    every = [each for row in chart.rows for panel in row.panels.values() for each in panel.series]
    labels = list(dict.fromkeys(each.label for each in every if each.label))
    labels = labels if len(labels) > 1 else []
    coloured = dict.fromkeys(each.label for each in every if each.label and each.style != "observed")
    pens = {label: position % len(COLOURS) for position, label in enumerate(coloured)}
    longest = max((len(_short(label, 48)) for label in labels), default=0)
    columns = max(1, min(len(labels), 104 // (longest + 9)))
    x_axis = _horizontal(chart, len(titles))
    widest = max(map(len, x_axis[2].values()), default=0)
    turned = bool(chart.categories) and (widest + 1) * len(x_axis[2]) > 96 // len(titles)

    heights = [_ROWS[min(n, 1)] for n in range(len(chart.rows))]
    below = 0.42 + (0.05 * widest if turned else 0)
    above = 0.06 + 0.17 * math.ceil(len(labels) / columns) + 0.2 * any(titles) + 0.05
    height = below + sum(heights) + _GAP * (len(heights) - 1) + above
    figure = Figure((_WIDTH, height), _DPI)
    y_axes = [_vertical(row, 7 if tall > 2 else 5) for row, tall in zip(chart.rows, heights, strict=True)]
    margin = max(_LEFT, 0.42 + 0.062 * max((len(text) for *_, ticks in y_axes for text in ticks.values()), default=0))
    width = (_WIDTH - margin - 0.14 - _GAP * (len(titles) - 1)) / len(titles)

    def write(x: float, y: float, text: str, **style: Any) -> None:
        figure.text(x / _WIDTH, y / height, text, **{"ha": "center", "va": "center", **style})

    handles: dict[str, Any] = {}
    top = height - above
    for row, tall, y_axis in zip(chart.rows, heights, y_axes, strict=True):
        bottom = top - tall
        low, high, ticks = y_axis
        for tick, text in ticks.items():
            write(margin - 0.05, bottom + tall * (tick - low) / (high - low), text, ha="right", size=7)
        label = _short(row.label, 50) + (", log scale" if _is_log(row) else "")
        write(0.15, bottom + tall / 2, textwrap.fill(label, int(tall * 17), max_lines=2), rotation=90)
        for position, title in enumerate(titles):
            left = margin + position * (width + _GAP)
            axes = figure.add_axes((left / _WIDTH, bottom / height, width / _WIDTH, tall / height))
            handles = _draw_panel(axes, row.panels.get(title, Panel(())), row, x_axis, y_axis, pens) | handles
            if row is chart.rows[0] and title:
                write(left, top + 0.1, _short(title, 40), ha="left", weight="bold")
            if row is chart.rows[-1]:
                slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if turned else {}
                for tick, text in x_axis[2].items():
                    write(
                        left + width * (tick - x_axis[0]) / (x_axis[1] - x_axis[0]), bottom - 0.1, text, size=7, **slant
                    )
                write(left + width / 2, 0.13, _short(chart.x_label, 40))
        top = bottom - _GAP
    if labels:
        figure.legend(
            [handles[label] for label in labels],
            [_short(label, 48) for label in labels],
            loc="upper left",
            bbox_to_anchor=(margin / _WIDTH, 1 - 0.04 / height),
            ncols=columns,
            frameon=False,
            borderpad=0,
            borderaxespad=0,
            handlelength=2.6,
            columnspacing=1.5,
            labelspacing=0.4,
        )
    return figure


def figure(chart: Chart) -> Any:
    """The chart as a matplotlib figure, drawn."""
    import matplotlib.style
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    # Without the user's own settings, and with a $ in a name taken as it stands.
    style = {"font.size": 8, "text.color": _INK, "text.parse_math": False}
    with matplotlib.style.context(["default", style]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        canvas: Any = FigureCanvasAgg(_figure(chart))
        canvas.draw()
    return canvas.figure


def for_notebook(chart: Chart) -> Any:
    """A figure that Jupyter shows also where pyplot has not been imported."""
    shown = figure(chart)
    if chart.caption:
        shown.text(0.005, 0.005, chart.caption, size=6, color=_GREY)

    def png() -> bytes:
        shown.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()

    shown._repr_png_ = png
    return shown


def draw(chart: Chart) -> Plot:
    from PIL import Image

    canvas = figure(chart).canvas
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    # A palette makes the file a third of the size, and Dagster stores it with every run.
    image = image.quantize(method=Image.Quantize.FASTOCTREE)
    palette = np.array(image.getpalette()).reshape(-1, 3)
    palette[palette.min(axis=1) > 250] = 255
    image.putpalette(palette.ravel().tolist())
    buffer = io.BytesIO()
    image.save(buffer, "png")
    zeros = any(_is_log(row) and (_drawable(row) <= 0).any() for row in chart.rows)
    note = (
        " A log scale has no place for 0: such a point lies on the lower edge without its bounds, and a line has a gap."
        * zeros
    )
    return Plot(chart.title, chart.caption + note, base64.b64encode(buffer.getvalue()).decode())
