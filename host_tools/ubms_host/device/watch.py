"""Turns what a board streams into the monitor's view of it."""

import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Self

from ubms.core.balancer import explain
from ubms.core.faults import CLEAR, FAULTS
from ubms.link.pages import LEVELS, place_words
from ubms.sample import CURRENT_FAILED, FAILED
from ubms_host.background import Background
from ubms_host.config.units import from_dk
from ubms_host.device.follower import Follower
from ubms_host.device.link import CONSOLE_PROMPT
from ubms_host.device.log import news
from ubms_host.device.view import Cell, Fault, Module, Standing, View, plain_line
from ubms_host.errors import UbmsError
from ubms_host.replay.events import Event
from ubms_host.replay.recording import Gap, Record, Recorded, Session, Snapshot, Text, Values
from ubms_host.wording import printable

STALE_S = 2.0

_WORDS = {fault.name: fault.words for fault in FAULTS}
_PROMPT = CONSOLE_PROMPT.decode().strip()


def make_view(session: Session, tick: Values, snapshot: Values | None, places: dict[str, int]) -> View:
    """Each cell's estimates come from the latest snapshot, and all else from the tick."""
    config = session.config
    temps_c = [None if temp_dk == FAILED else from_dk(temp_dk) for temp_dk in tick["in.temp_dk"]]
    known_c = [temp_c for temp_c in temps_c if temp_c is not None]
    cells = _cells(session, tick, snapshot, temps_c)
    size = config["module_cells"]
    modules = tuple(
        Module(
            tuple(cells[k * size : (k + 1) * size]),
            tick["out.duty"][k] / 100 if config["flyback.enabled"] else None,
            bool(tick["out.fan"][k]),
        )
        for k in range(config["modules"])
    )
    bleeders, ring = explain(tick["out.balance_status"])
    balancing = [f"equalizers: {ring}"] * config["flyback.enabled"]
    balancing += [f"bleeders: {bleeders}"] * config["passive.enabled"]
    return View(
        board=printable(config.text("name")),
        time_s=tick["out.uptime_s"],
        modules=modules,
        current_a=None if tick["in.flags"] & CURRENT_FAILED else tick["in.current_ma"] / 1000,
        soc_pct=tick["out.soc_ppm"] / 1e4 if tick["out.ready"] else None,
        sigma_pct=tick["out.sigma_ppm"] / 1e4,
        health_pct=tick["out.soh_ppm"] / 1e4,
        temp_range_c=(min(known_c), max(known_c)) if known_c else None,
        charge_limit_a=tick["out.charge_limit_ma"] / 1000 if tick["out.charge_ok"] else None,
        discharge_limit_a=tick["out.discharge_limit_ma"] / 1000 if tick["out.discharge_ok"] else None,
        balancing="; ".join(balancing) or "not fitted",
        faults=_faults(session, tick, places),
    )


def _cells(
    session: Session, tick: Values, snapshot: Values | None, temps_c: list[float | None]
) -> list[Cell]:
    config = session.config
    names = printable(config.text("cell_names")).split("\n")
    estimates = snapshot if snapshot and snapshot["estimator.ready"] else None
    return [
        Cell(
            name=names[k] if k < len(names) else "",
            volts=None if reading == FAILED else reading / 1e4,
            soc_pct=estimates["estimator.soc_ppm"][k] / 1e4 if estimates else None,
            resistance_mohm=estimates["estimator.r_dis_uohm"][k] / 1000 if estimates else None,
            temp_c=temps_c[config.table("cell_sensor")[k]],
            bleeding=bool(tick["out.bleed"][k]),
        )
        for k, reading in enumerate(tick["in.cell_100uv"])
    ]


def _places(session: Session, snapshot: Values) -> dict[str, int]:
    """Where each fault that is not clear was seen."""
    rows = zip(session.faults, snapshot["protection.levels"], snapshot["symptoms.places"], strict=True)
    return {name: place for name, level, place in rows if level != CLEAR}


def _faults(session: Session, tick: Values, places: dict[str, int]) -> tuple[Fault, ...]:
    found = []
    for row, level in sorted(enumerate(tick["out.fault_levels"]), key=lambda entry: -entry[1]):
        if level == CLEAR:
            break
        name, place_kind, _ = session.header["faults"][row]
        words = [
            _WORDS.get(name, "a fault of another firmware version"),
            place_words(place_kind, places.get(name, 0)),
        ]
        found.append(Fault(printable(name), LEVELS[level], printable(": ".join(filter(None, words)))))
    return tuple(found)


class Watch:
    """Holds the latest of what a board has said. In a `with` block, a thread keeps it up to date."""

    def __init__(self, follower: Follower, seconds: float | None = None) -> None:
        self._follower = follower
        self._seconds = seconds
        self._snapshot: Values | None = None
        self._session: Session | None = None
        self._latest: tuple[Session, Values, Values | None, dict[str, int]] | None = None
        self._places: dict[str, int] = {}
        self._viewed: tuple[object, View | None] = (None, None)
        self._unfinished = ""  # of the console's present line
        self._lines: deque[str] = deque(maxlen=1000)
        self._commands: deque[str] = deque()
        self._background = Background(self._run)

    def __enter__(self) -> Self:
        self._background.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._background.stop()

    def _run(self, stopping: Callable[[], bool]) -> None:
        while not stopping():
            self.step()

    def step(self) -> None:
        while self._commands:
            self._follower.type(self._commands.popleft())
        for record in self._follower.poll():
            self._take(record)

    def _take(self, record: Record) -> None:
        if isinstance(record, Session):
            self._session, self._snapshot, self._places = record, None, {}
        elif isinstance(record, Snapshot) and self._session:
            self._snapshot = record.values
            with suppress(LookupError):  # another version may keep them elsewhere
                self._places = _places(self._session, record.values)
        elif isinstance(record, Recorded) and self._session:
            self._latest = (self._session, record.values, self._snapshot, self._places)
        elif isinstance(record, Text):
            *lines, self._unfinished = (self._unfinished + printable(record.text))[-1000:].split("\n")
            self._lines.extend(line for line in lines if line.strip() not in ("", _PROMPT))
        elif isinstance(record, Event | Gap):
            self._lines.append(f"{time.strftime('%H:%M:%S')} {news(record)}")
        if isinstance(record, Event) and record.place:
            self._places = self._places | {record.fault: record.place}

    def look(self) -> tuple[Standing, View | None]:
        self._background.check()
        follower, latest = self._follower, self._latest
        age_s = None if follower.tick_at is None else time.monotonic() - follower.tick_at
        stale_s = STALE_S + (latest[0].config["tick_ms"] / 1000 if latest else 0)
        standing = Standing(
            port=str(follower.link.port),
            trouble=follower.trouble,
            age_s=age_s,
            live=age_s is not None and age_s < stale_s and not follower.trouble,
            recording=follower.file.paths[-1].name if follower.file else "",
            recorded_bytes=follower.file.size if follower.file else 0,
        )
        try:
            if latest and latest is not self._viewed[0]:
                self._viewed = (latest, make_view(*latest))
        except LookupError as error:
            raise UbmsError(
                "the board runs a version of ubms that this monitor cannot show. Run ubms flash; "
                "ubms log works with any version."
            ) from error
        return standing, self._viewed[1]

    def is_over(self) -> bool:
        return self._follower.is_done(self._seconds)

    def take_text(self) -> list[str]:
        return [self._lines.popleft() for _ in range(len(self._lines))]

    def type(self, command: str) -> bool:
        """A command for a board that is away is dropped: it could act hours later, on another situation."""
        if not self.look()[0].live:
            return False
        self._commands.append(command)
        return True

    def print_lines(self, say: Callable[[str], None]) -> None:
        """The monitor with no terminal: a line a second, and a line when the data turns stale."""
        shown_s, was_live = None, False
        while not self.is_over():
            self.step()
            standing, view = self.look()
            for line in self.take_text():
                say(line)
            if view and standing.live and view.time_s != shown_s:
                shown_s = view.time_s
                say(plain_line(view))
            elif was_live and not standing.live:
                say(str(standing))
            was_live = standing.live
