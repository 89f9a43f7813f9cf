"""The live view in a terminal. A thread talks to the board; the screen looks at what it has heard."""

from typing import ClassVar, Protocol

from rich.text import Text
from textual.app import App, ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, Vertical, VerticalScroll
from textual.widgets import Footer, Input, RichLog, Sparkline, Static

from ubms_host.device import panels
from ubms_host.device.view import TRENDS, History, Standing, View
from ubms_host.errors import UbmsError

REFRESH_S = 0.25
TALL_ROWS = 32  # from here on the panels have blank lines between them
MOST_TREND_ROWS = 10


class Source(Protocol):
    def look(self) -> tuple[Standing, View | None]: ...

    def is_over(self) -> bool: ...

    def take_text(self) -> list[str]: ...

    def type(self, command: str) -> bool: ...


class Monitor(App[UbmsError]):
    """`run()` returns what went wrong, if the user did not quit."""

    ENABLE_COMMAND_PALETTE = False
    AUTO_FOCUS = "#command"
    VERTICAL_BREAKPOINTS = [(0, "-short"), (TALL_ROWS, "-tall")]  # noqa: RUF012
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("tab", "next_quantity", "Next quantity", priority=True),
        Binding("ctrl+l", "switch_layout", "List or map"),
        Binding("pageup", "page(-1)", show=False, priority=True),
        Binding("pagedown", "page(1)", "Scroll", priority=True),
        Binding("escape", "close_answers", "Close answer"),
        Binding("ctrl+c,ctrl+q", "quit", "Quit", priority=True),
        Binding("up", "recall(-1)", show=False),
        Binding("down", "recall(1)", show=False),
    ]
    CSS = """
    Screen { overflow: hidden; }
    #title { height: 1; background: $panel; }
    #summary, #faults, #legend, #cells { height: auto; text-wrap: nowrap; text-overflow: ellipsis; }
    #summary { height: 3; }
    #scroller { height: 1fr; scrollbar-size-vertical: 1; }
    #trends { height: 2; }
    #trends Vertical { margin-right: 1; }
    #trends Static { height: 1; }
    Sparkline { height: 1fr; }
    Sparkline > .sparkline--min-color, Sparkline > .sparkline--max-color { color: #4f9d8f; }
    #answers { height: 2fr; display: none; scrollbar-size: 0 1; overflow-x: hidden; }
    .answering #answers { display: block; }
    .answering #trends { display: none; }
    .-tall #trends { margin-bottom: 1; }
    .-tall #summary, .-tall #faults { margin: 1 0 0 0; }
    .-tall #legend { margin-top: 1; }
    .stale #summary, .stale #faults, .stale #cells, .stale #trends { opacity: 45%; }
    """

    def __init__(self, source: Source) -> None:
        super().__init__()
        self._source = source
        self._view: View | None = None
        self._history = History()
        self._quantity = 0
        self._as_map: bool | None = None  # None: a map only when the list would not fit
        self._typed: list[str] = []
        self._recalled = 0

    def compose(self) -> ComposeResult:
        for name in ("title", "summary", "faults", "legend"):
            yield Static(id=name)
        with VerticalScroll(id="scroller", can_focus=False):
            yield Static(id="cells")
        with Horizontal(id="trends"):
            for _ in TRENDS:
                yield Vertical(Static(), Sparkline([]))
        answers = RichLog(id="answers", max_lines=1000, wrap=True, min_width=20)
        answers.can_focus = False
        yield answers
        yield Input(id="command", placeholder="Type a command for the board, such as help", compact=True)
        yield Footer(compact=True)

    def on_mount(self) -> None:
        self.title = "ubms monitor"
        self.set_interval(REFRESH_S, self.look)
        self.call_after_refresh(self.look)

    def on_resize(self) -> None:
        self.call_after_refresh(self._draw_cells)

    def look(self) -> None:
        if not self.is_running:  # the timer may fire once more while the widgets are taken down
            return
        try:
            standing, view = self._source.look()
        except UbmsError as error:
            self.exit(error)
            return
        if self._source.is_over():
            self.exit()
        self.screen.set_class(not standing.live, "stale")
        self._show("title", panels.title(standing, view))
        for line in self._source.take_text():
            self._answer(Text(line))
        if view is not None and view != self._view:
            self._view = view
            self._history.add(view)
            self._show("summary", panels.summary(view))
            self._show("faults", panels.faults(view))
            self._draw_trends()
            self._draw_cells()

    def _show(self, name: str, text: Text) -> None:
        self.query_one(f"#{name}", Static).update(text)

    def _draw_cells(self) -> None:
        if self._view is None or not self.is_running:
            return
        quantity = panels.QUANTITIES[self._quantity]
        draw = panels.cell_map if self._shows_map(self._view) else panels.cell_table
        self._show("legend", panels.legend(self._view, quantity))
        cells = draw(self._view, quantity, self.size.width - 1)
        self._show("cells", cells)
        spare_rows = self._room() - cells.plain.count("\n") - panels.MAX_FAULT_LINES
        self.query_one("#trends").styles.height = min(max(spare_rows, 2), MOST_TREND_ROWS)

    def _room(self) -> int:
        """Rows for the cells and the trends. A fault's line or an answer must not flip the layout."""
        return self.size.height - (8 if self.size.height < TALL_ROWS else 12)

    def _shows_map(self, view: View) -> bool:
        too_long = len(view.cells) > self._room() - 3
        return too_long if self._as_map is None else self._as_map

    def _draw_trends(self) -> None:
        for (trend, points), box in zip(
            self._history.points.items(), self.query("#trends Vertical"), strict=True
        ):
            box.query_one(Static).update(panels.trend_label(trend, points))
            box.query_one(Sparkline).data = list(points)

    def _answer(self, text: Text) -> None:
        self.screen.add_class("answering")
        self.query_one(RichLog).write(text, width=self.size.width - 1)

    def on_input_submitted(self, event: Input.Submitted) -> None:
        event.input.clear()
        if command := event.value.strip():
            self._typed.append(command)
            self._recalled = len(self._typed)
            if not self._source.type(command):
                self._answer(Text(f"Not sent, because the board is away: {command}", panels.BAD))

    def action_recall(self, step: int) -> None:
        self._recalled = min(max(self._recalled + step, 0), len(self._typed))
        line = self.query_one(Input)
        line.value = [*self._typed, ""][self._recalled]
        line.action_end()

    def action_next_quantity(self) -> None:
        self._quantity = (self._quantity + 1) % len(panels.QUANTITIES)
        self._draw_cells()

    def action_switch_layout(self) -> None:
        if self._view is not None:
            self._as_map = not self._shows_map(self._view)
            self._draw_cells()

    def action_page(self, pages: int) -> None:
        scrolled = self.query_one("#answers" if self.screen.has_class("answering") else "#scroller")
        scrolled.scroll_relative(y=pages * max(scrolled.size.height - 1, 1), animate=False, immediate=True)

    def action_close_answers(self) -> None:
        self.screen.remove_class("answering")
