"""Draw the chart of head motion and outlier slices in a participant's report.

It is drawn with Pillow, in the style of the other charts. It is the only chart of that report, and
importing Matplotlib for it would double the time that the report takes.
"""

import io
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray
from PIL import Image as Pillow
from PIL import ImageDraw, ImageFont

from ..anatomy.zones import PALETTE

# Pillow does not smooth lines, so the chart is drawn larger and then reduced. Lengths are in the
# pixels of the larger picture.
_ENLARGEMENT = 2
_WIDTH = 2200
_HEIGHT = 484
_LEGEND_WIDTH = 156
_Y_AXIS_WIDTH = 156
_TOP = 20
_BOTTOM = 380
_TICK_LENGTH = 10
_TEXT_GAP = 20
_FONT_SIZE = 30
_THIN_LINE = 2
_THICK_LINE = 5
_MARKER_RADIUS = 6

_MARGIN = 0.05
"""The space that is left beyond the data on each side, as a fraction of their range."""
_REJECTED_COLOUR = PALETTE[5] + "66"  # the last two digits are its opacity

_Limits = tuple[float, float]
_Rows = Sequence[Mapping[str, str]]


@cache
def _font() -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Return the font of Matplotlib's charts, or Pillow's own if that cannot be found."""
    if (matplotlib := find_spec("matplotlib")) and matplotlib.origin:
        path = Path(matplotlib.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
        with suppress(OSError):
            return ImageFont.truetype(path, _FONT_SIZE)
    return ImageFont.load_default(_FONT_SIZE)


def _ticks(limits: _Limits, most_intervals: int, *, whole: bool) -> dict[float, str]:
    """Return round values within the limits, each with its label."""
    low, high = limits
    least_step = max((high - low) / most_intervals, 1 if whole else 0)
    decade = 10.0 ** math.floor(math.log10(least_step))
    step = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor >= least_step)
    decimals = max(0, -math.floor(math.log10(step)))
    values = (step * n for n in range(math.ceil(low / step), math.floor(high / step) + 1))
    return {value: f"{value:.{decimals}f}".replace("-", "\N{MINUS SIGN}") for value in values}


def _with_margins(low: float, high: float) -> _Limits:
    margin = _MARGIN * (high - low) or 0.5
    return low - margin, high + margin


class _Panel:
    """One of the chart's panels, which stand side by side and all plot against the volume."""

    def __init__(
        self, picture: Pillow.Image, number: int, n_panels: int, n_volumes: int, y_limits: _Limits
    ) -> None:
        width = (_WIDTH - _LEGEND_WIDTH) // n_panels
        self._picture = picture
        self._draw = ImageDraw.Draw(picture, "RGBA")
        self._left = number * width + _Y_AXIS_WIDTH
        self._right = (number + 1) * width
        self._x_limits = _with_margins(1, n_volumes)
        self._y_limits = y_limits

    def _x(self, volumes: ArrayLike) -> NDArray[np.floating]:
        return np.interp(np.asarray(volumes, float), self._x_limits, (self._left, self._right))

    def _y(self, values: ArrayLike) -> NDArray[np.floating]:
        return np.interp(np.asarray(values, float), self._y_limits, (_BOTTOM, _TOP))

    def plot(self, values: NDArray[np.floating], colour: str) -> None:
        """Draw a line through one value for each volume."""
        points = np.column_stack([self._x(np.arange(len(values)) + 1), self._y(values)])
        if coordinates := points[np.isfinite(values)].ravel().tolist():
            self._draw.line(coordinates, colour, _THICK_LINE, "curve")

    def mark(self, volume: int, value: float) -> None:
        """Draw a black square."""
        centre = np.array([self._x(volume), self._y(value)])
        self._draw.rectangle([*(centre - _MARKER_RADIUS), *(centre + _MARKER_RADIUS)], "black")

    def shade(self, volume: int) -> None:
        """Shade the whole height of one volume."""
        left, right = self._x([volume - 0.5, volume + 0.5])
        self._draw.rectangle((left, _TOP, right, _BOTTOM), _REJECTED_COLOUR)

    def draw_axes(self, y_label: str, *, whole: bool = False) -> None:
        """Draw the frame, the ticks and the labels. With `whole`, y ticks are whole numbers."""
        draw = self._draw
        draw.rectangle((self._left, _TOP, self._right, _BOTTOM), None, "black", _THIN_LINE)
        for volume, text in _ticks(self._x_limits, 8, whole=True).items():
            x = float(self._x(volume))
            draw.line((x, _BOTTOM, x, _BOTTOM + _TICK_LENGTH), "black", _THIN_LINE)
            draw.text((x, _BOTTOM + _TEXT_GAP), text, "black", _font(), "ma")
        for value, text in _ticks(self._y_limits, 6, whole=whole).items():
            y = float(self._y(value))
            draw.line((self._left - _TICK_LENGTH, y, self._left, y), "black", _THIN_LINE)
            draw.text((self._left - _TEXT_GAP, y), text, "black", _font(), "rm")
        middle = (self._left + self._right) / 2
        draw.text((middle, _HEIGHT - _TICK_LENGTH), "volume", "black", _font(), "md")

        label = Pillow.new("L", (_BOTTOM - _TOP, 2 * _FONT_SIZE))
        ImageDraw.Draw(label).text((label.width / 2, _FONT_SIZE), y_label, 255, _font(), "mm")
        upright = label.transpose(Pillow.Transpose.ROTATE_90)
        self._picture.paste("black", (self._left - _Y_AXIS_WIDTH, _TOP), upright)


def _draw_legend(picture: Pillow.Image) -> None:
    draw = ImageDraw.Draw(picture)
    left = _WIDTH - _LEGEND_WIDTH + _TEXT_GAP
    right = left + 2 * _FONT_SIZE
    for row, axis in enumerate("xyz"):
        y = _TOP + _TEXT_GAP + 1.5 * _FONT_SIZE * row
        draw.line((left, y, right, y), PALETTE[row], _THICK_LINE)
        draw.text((right + _TEXT_GAP, y), axis, "black", _font(), "lm")


def _motion_limits(motion: NDArray[np.floating]) -> _Limits:
    """Return limits that are symmetric, and at least 1 so that a still head looks still."""
    finite = np.nan_to_num(motion, posinf=0, neginf=0)
    limit = max(1, *np.abs(_with_margins(finite.min(), finite.max())))
    return -limit, limit


def _columns(rows: _Rows, prefix: str) -> NDArray[np.floating]:
    """Return the (3, volumes) x, y and z columns whose names start with `prefix`."""
    return np.array([[float(row[f"{prefix}_{axis}"]) for row in rows] for axis in "xyz"])


def motion_chart(rows: _Rows) -> bytes:
    """Plot each volume's translation, rotation and outlier slices from ``motion.tsv``, as PNG."""
    outliers = [
        (volume, int(index))
        for volume, row in enumerate(rows, 1)
        for index in row.get("lost_slice_indices", "").split(",")
        if index.isdecimal()
    ]
    n_panels = 3 if outliers else 2
    picture = Pillow.new("RGB", (_WIDTH, _HEIGHT), "white")
    motions = {
        "translation, mm": _columns(rows, "trans"),
        "rotation, degrees": np.degrees(_columns(rows, "rot")),
    }
    for number, (label, motion) in enumerate(motions.items()):
        panel = _Panel(picture, number, n_panels, len(rows), _motion_limits(motion))
        for values, colour in zip(motion, PALETTE, strict=False):
            panel.plot(values, colour)
        panel.draw_axes(label)
    if outliers:
        _, top = _with_margins(-1, max(index for _, index in outliers))
        panel = _Panel(picture, 2, n_panels, len(rows), (-1, top))
        for volume, row in enumerate(rows, 1):
            if row["left_out"] == "1":
                panel.shade(volume)
        for volume, index in outliers:
            panel.mark(volume, index)
        panel.draw_axes("outlier slice", whole=True)
    _draw_legend(picture)
    buffer = io.BytesIO()
    picture.reduce(_ENLARGEMENT).save(buffer, "PNG")
    return buffer.getvalue()
