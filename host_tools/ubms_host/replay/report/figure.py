"""The few kinds of Plotly figure that a report uses, as plain dictionaries."""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, Self

Series = Sequence[float | None]

INK = "#1f2933"
BLUE = "#1d6fb8"
RED = "#c8362b"
GREEN = "#2a8a5b"
GREY = "#7b8794"
PALETTE = (
    *(BLUE, "#e07b00", GREEN, RED, "#8257b5", "#8c5a44", "#d663ad", "#11a5b5"),
    *("#9a9a13", "#0b3954", "#7fb3e6", "#f2b25c", "#7ccf9c", "#f08e86", "#bfa5e0", GREY),
)
DIVERGING = ((0, "#174f8a"), (0.25, "#7fb3e6"), (0.5, "#f7f7f7"), (0.75, "#f0a07e"), (1, "#a3201a"))
RISING = ((0, "#f7f7f7"), (0.02, "#fde9c8"), (1, "#c25400"))

_GRID = "#e4e7eb"
_MOST_NAMED_ROWS = 24
_LONGEST_LABEL = 16


@dataclass(frozen=True)
class TimeAxis:
    unit: str
    seconds: int

    @classmethod
    def spanning(cls, span_s: float) -> Self:
        for unit, seconds in (("days", 86_400), ("h", 3600), ("min", 60)):
            if span_s >= 4 * seconds:
                return cls(unit, seconds)
        return cls("s", 1)

    def place(self, time_s: float) -> float:
        return round(time_s / self.seconds, 7)

    def words(self, time_s: float) -> str:
        """As the charts show it, and in the seconds that the exports use."""
        exact = f"{time_s:.1f} s"
        return exact if self.seconds == 1 else f"{time_s / self.seconds:.2f} {self.unit} ({exact})"


def label(text: str) -> str:
    """Plotly reads tags in a label, so a user's text is escaped."""
    return escape(text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…", quote=False)


class Figure:
    """Every series has a value for each x. A line breaks before each index in `breaks`."""

    def __init__(
        self, x: Sequence[float], x_title: str, y_title: str, height: int = 250, breaks: Sequence[int] = ()
    ) -> None:
        self._breaks = frozenset(breaks)
        self.x = [at for k, at in enumerate(x) for _ in range(1 + (k in self._breaks))]
        self.data: list[dict[str, Any]] = []
        self.layout: dict[str, Any] = {
            "height": height,
            "margin": {"l": 64, "r": 160, "t": 8, "b": 38, "autoexpand": False},
            "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
            "xaxis": _axis(x_title) | {"range": [x[0], x[-1] if x[-1] > x[0] else x[0] + 1]},
            "yaxis": _axis(y_title),
            "hovermode": "x unified",
            "showlegend": True,
            "legend": {"x": 1.01, "y": 1, "font": {"size": 11}, "traceorder": "normal"},
            "shapes": [],
        }

    def line(self, name: str, values: Series, colour: str, width: float = 1.5, **more: Any) -> None:
        line = {"color": colour, "width": width, "dash": more.pop("dash", "solid")}
        mode = "lines" if len(values) > 1 else "markers"
        self.data.append(
            {"type": "scatter", "mode": mode, "name": name, "y": self._broken(values), "line": line} | more
        )

    def band(self, name: str, least: Series, most: Series, colour: str, opacity: float = 0.2) -> None:
        """One polygon for each unbroken run, since a fill between two lines would bridge the holes."""
        x: list[float | None] = []
        y: list[float | None] = []
        run: list[tuple[float, float, float]] = []
        for at, low, high in zip(
            [*self.x, 0], [*self._broken(least), None], [*self._broken(most), None], strict=True
        ):
            if low is not None and high is not None:
                run.append((at, low, high))
            elif run:
                x += [*(point[0] for point in run), *(point[0] for point in reversed(run)), None]
                y += [*(point[1] for point in run), *(point[2] for point in reversed(run)), None]
                run = []
        fill = {"fill": "toself", "fillcolor": f"{colour}{round(255 * opacity):02x}", "line": {"width": 0}}
        self.data.append(
            {"type": "scatter", "mode": "lines", "name": name, "x": x, "y": y, "hoverinfo": "skip"} | fill
        )

    def heatmap(self, rows: Sequence[str], columns: Sequence[Series], unit: str, **more: Any) -> None:
        """`columns` has one value a row for each x. Each is drawn from its x to the next."""
        blank = [None] * len(rows)
        filled = []
        for k, column in enumerate(columns):
            filled += [blank, column] if k in self._breaks else [column]
        named = len(rows) <= _MOST_NAMED_ROWS
        self.data.append(
            {
                "type": "heatmap",
                "x": self._edges(),
                "y": list(rows),
                "z": list(zip(*filled, strict=True)),
                "hovertemplate": f"%{{y}}: %{{z}} {unit}<extra></extra>",
                "hoverongaps": False,
                "colorbar": {"title": {"text": unit}, "thickness": 12, "x": 1.01, "outlinewidth": 0},
                "ygap": 1 if named else 0,
            }
            | more
        )
        numbered = range(0, len(rows), 1 if named else -(-len(rows) // 14))
        self.layout["yaxis"] |= {
            "type": "category",
            "showgrid": False,
            "tickvals": list(numbered),
            "ticktext": [str(row + 1) for row in numbered],
        }
        self.layout |= {"hovermode": "closest", "showlegend": False}

    def limit(self, value: float) -> None:
        self.line("limit", [value] * (len(self.x) - len(self._breaks)), RED, 1, dash="dash")

    def mark(self, at: float) -> None:
        upright = {"type": "line", "yref": "paper", "y0": 0, "y1": 1, "x0": at, "x1": at}
        self.layout["shapes"].append(upright | {"line": {"color": RED, "width": 1, "dash": "dot"}})

    def shade(self, start: float, end: float) -> None:
        upright = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "x0": start, "x1": end}
        self.layout["shapes"].append(upright | {"fillcolor": "#d9dde2", "line": {"width": 0}})

    def strip_below(self, title: str) -> None:
        """Room for the traces that name the axis "y2"."""
        self.layout["height"] += 70
        self.layout["yaxis"]["domain"] = [0.33, 1]
        self.layout["yaxis2"] = _axis(title) | {"domain": [0, 0.26]}
        self.layout["xaxis"]["anchor"] = "y2"
        self.layout["hoversubplots"] = "axis"

    def as_json(self) -> dict[str, Any]:
        """The page's script gives `x` to each trace that has none."""
        return {"x": self.x, "data": self.data, "layout": self.layout}

    def _broken(self, values: Series) -> list[float | None]:
        broken: list[float | None] = []
        for k, value in enumerate(values):
            broken += [None, value] if k in self._breaks else [value]
        return broken

    def _edges(self) -> list[float]:
        return [*self.x, self.layout["xaxis"]["range"][1]]


def _axis(title: str) -> dict[str, Any]:
    return {"title": {"text": title, "standoff": 6}, "gridcolor": _GRID, "zerolinecolor": "#cbd2d9"}
