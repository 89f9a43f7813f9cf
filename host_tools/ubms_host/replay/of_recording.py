"""Replays a recording: to the same integers, or under another configuration to ask "what if"."""

from array import array
from collections.abc import Callable, Iterator
from pathlib import Path

from ubms import core
from ubms import sample as inputs
from ubms.config import Config
from ubms.core import outputs, snapshot
from ubms.core.faults import FAULTS, LATCHED, TRIPPED
from ubms.core.settings import NUMBERS
from ubms.sample import Sample
from ubms_host.errors import BadInput
from ubms_host.replay.events import events_since
from ubms_host.replay.header import layout
from ubms_host.replay.recording import Gap, Recorded, Recording, Session, Snapshot, Values, WallTime
from ubms_host.replay.replay import Difference, Replay, Tick, guess_soc

_TICK_MASK = 0x1FFFFFFF
_INPUTS = [(name, "in." + name) for name in inputs.FIELDS]
_OUTPUTS = [(name, "out." + name) for name in outputs.FIELDS]
_ESTIMATES = ("soc_ppm", "sigma_ppm", "r_chg_uohm", "r_dis_uohm", "capacity_mah")
_SHAPE = ("cells", "sensors")


class RecordingReplay(Replay):
    """`reconfigure` gives the configuration to use in place of the recorded one."""

    def __init__(
        self,
        path: Path,
        reconfigure: Callable[[Config], Config] | None = None,
        soc_pct: float | None = None,
        progress: Callable[[float], None] | None = None,
    ) -> None:
        self._recording = Recording(path, progress)
        self._records = iter(self._recording)
        self._wall_s: float | None = None
        for session in self._records:
            if isinstance(session, WallTime):
                self._wall_s = session.seconds
            elif isinstance(session, Session):
                break
        else:
            raise BadInput(f"{path}: no header, so it is not a recording. Make one with `ubms log`.")
        super().__init__(path, session.config)
        self._reconfigure = reconfigure
        self._soc_pct = soc_pct
        self._first_config = session.config
        self._last: Values | None = None  # the tick before
        self._time_ms = 0
        self._wall_offset_s: float | None = None
        self._gap = ""
        self._differs: dict[str, bool] = {}
        self.exact = True
        self._begin(session)

    def _begin(self, session: Session) -> None:
        self._session = session
        self.config = self._reconfigure(session.config) if self._reconfigure else session.config
        for key in _SHAPE:
            if self.config[key] != session.config[key]:
                raise BadInput(
                    f"{self.path}: it has {session.config[key]} {key}, "
                    f"and that board has {self.config[key]}. Give a board file that matches."
                )
        self._state = core.State(self.config)
        self._sample = Sample(self.config["cells"], self.config["sensors"])
        self._fields = snapshot.fields(self._state)
        same_core = session.header["core"] == core.VERSION
        same_core = same_core and layout(snapshot.walk(self._state)) == session.state.fields
        same_config = self.config.checksum == session.config.checksum
        self._exact = same_core and same_config and self._soc_pct is None
        self.exact = self.exact and self._exact
        self._in_step = False  # the state is that of the tick before the next
        self._next_tick = 0
        self._seeded = False
        if not self._exact:
            why = (
                "This is a what-if"
                if same_core
                else f"Firmware {session.header['firmware']} has another core"
            )
            start = (
                "the given SoC" if self._soc_pct is not None else "the recorded SoC, resistance and capacity"
            )
            self.notes.append(f"{why}, so the replay is not exact: it starts from {start}.")

    def _ticks(self) -> Iterator[Tick]:
        passed_over = 0
        for record in self._records:
            if isinstance(record, Recorded):
                if self._in_step and record.values["out.tick"] != self._next_tick:
                    self._lose("ticks are missing")
                if self._in_step:
                    yield self._step(record.values)
                else:
                    passed_over += 1
            elif isinstance(record, Snapshot):
                self._take(record.values)
            elif isinstance(record, Gap):
                self._lose(record.reason)
            elif isinstance(record, WallTime):
                self._wall_s = record.seconds
            elif isinstance(record, Session):
                if any(record.config[key] != self._first_config[key] for key in _SHAPE):
                    self.notes.append(
                        "The rest of the file is of a pack of another size, and was not replayed."
                    )
                    break
                self._lose("the board was flashed")
                self._begin(record)
        self._account_for_damage(passed_over + self._recording.unread)

    def _account_for_damage(self, passed_over: int) -> None:
        if self._recording.skipped_bytes:
            self.notes.append(f"{self._recording.skipped_bytes} bytes are damaged or cut off.")
        if passed_over:
            self.notes.append(f"{passed_over} ticks had no snapshot to start from, and were not replayed.")
        if not self.ticks:
            raise BadInput(
                f"{self.path}: it holds no whole snapshot with a tick after it. Record for longer."
            )
        if self._gap:
            self.gaps.add(self.end_s, self._gap)

    def _lose(self, reason: str) -> None:
        self._in_step = False
        if self._last:
            self._gap = self._gap or reason

    def _take(self, values: Values) -> None:
        if self._in_step and values["log.tick"] + 1 & _TICK_MASK != self._next_tick:
            self._lose("ticks are missing")
        if self._exact:
            if self._in_step:
                self.snapshots += 1
            if not self._in_step or not self._compare_state(values):
                self._restore(values)
        elif not self._in_step:
            self._seed(values)
        self._in_step = True
        self._next_tick = values["log.tick"] + 1 & _TICK_MASK

    def _restore(self, values: Values) -> None:
        """Twice, since the settings must be in place to configure, and that may touch the rest."""
        self._assign_all(values)
        self._state.configure()
        self._assign_all(values)

    def _assign_all(self, values: Values) -> None:
        for label, part, name in self._fields:
            if isinstance(values.get(label), int):
                setattr(part, name, values[label])
            elif label in values:
                getattr(part, name)[:] = values[label]  # in place, since parts share arrays

    def _seed(self, values: Values) -> None:
        """Start a new core from what any version records under the same names."""
        state = self._state = core.State(self.config)
        state.config["switches.obeyed"] = 0  # the recorded current obeyed other decisions
        if not self._reconfigure:
            recorded = zip(self._session.header["settings"], values["settings.values"], strict=True)
            state.settings.change({NUMBERS[name]: value for name, value in recorded if name in NUMBERS})
        state.configure()
        if self._soc_pct is not None and not self._seeded:
            guess_soc(state, self._soc_pct)
        elif values["estimator.ready"]:
            # What was learned of one kind of cell says nothing of another.
            same_cell = self.config["cell.capacity_mah"] == self._session.config["cell.capacity_mah"]
            columns = [values["estimator." + name] for name in _ESTIMATES[: 5 if same_cell else 2]]
            for cell, estimates in enumerate(zip(*columns, strict=True)):
                state.estimator.seed(cell, *estimates)
        self._seeded = True

        levels = dict(zip(self._session.faults, values["protection.levels"], strict=True))
        for row, fault in enumerate(FAULTS):
            if levels.get(fault.name) == LATCHED:
                state.protection.levels[row] = LATCHED
        if "switches.stage" in values and hasattr(state.switches, "stage"):
            state.switches.stage = values["switches.stage"]

    def _step(self, values: Values) -> Tick:
        state, sample = self._state, self._sample
        for name, label in _INPUTS:
            setattr(sample, name, values.get(label, 0))
        self._advance_clock(values)
        events = state.log.count
        try:
            core.step(state, sample)
        except (OverflowError, IndexError, ValueError, ZeroDivisionError) as error:
            raise BadInput(
                f"{self.path}: tick {values['out.tick']} holds a value that no board gives."
            ) from error
        self._last = values
        self._next_tick = values["out.tick"] + 1 & _TICK_MASK
        if self._exact:
            self._compare_outputs(values)
        else:
            self._compare_decisions(values)
        gap, self._gap = self._gap, ""
        news = events_since(state.log, events) if state.log.count != events else []
        return Tick(self._time_ms / 1000, sample, state, news, gap, values)

    def _advance_clock(self, values: Values) -> None:
        """Over a gap, by the host's clock if it left the time, or else by the board's."""
        passed_ms = values["in.elapsed_ms"] + 1000 * values["in.gap_s"]
        if self._gap and self._last:
            passed_ms = max(passed_ms, 1000 * (values["out.uptime_s"] - self._last["out.uptime_s"]))
            if self._wall_s is not None and self._wall_offset_s is not None:
                by_host_ms = round(1000 * (self._wall_s - self._wall_offset_s)) - self._time_ms
                passed_ms = max(passed_ms, min(by_host_ms, 1000 * inputs.MAX_GAP_S))
        self._time_ms += passed_ms
        if self._wall_s is not None:
            self._wall_offset_s, self._wall_s = self._wall_s - self._time_ms / 1000, None

    def _compare_outputs(self, values: Values) -> None:
        decided = self._state.outputs
        for name, label in _OUTPUTS:
            if getattr(decided, name) != values[label]:
                self._differ(name, values[label], getattr(decided, name))
                return

    def _compare_state(self, values: Values) -> bool:
        for label, part, name in self._fields:
            if label in values and getattr(part, name) != values[label]:
                self._differ(label, values[label], getattr(part, name))
                return False
        return True

    def _differ(self, name: str, recorded: "int | array[int]", replayed: "int | array[int]") -> None:
        self.differing += 1
        if self.difference:
            return
        if not isinstance(recorded, int) and not isinstance(replayed, int):
            k = next(k for k in range(len(recorded)) if recorded[k] != replayed[k])
            name, recorded, replayed = f"{name}[{k + 1}]", recorded[k], replayed[k]
        assert isinstance(recorded, int) and isinstance(replayed, int)
        tick = self._next_tick - 1 & _TICK_MASK
        self.difference = Difference(tick, self._time_ms / 1000, name, recorded, int(replayed))

    def _compare_decisions(self, values: Values) -> None:
        """List each moment at which a decision parts from the recorded one, or meets it again."""
        decided = self._state.outputs
        was_tripped = {
            name
            for name, level in zip(self._session.faults, values["out.fault_levels"], strict=True)
            if level >= TRIPPED
        }
        decisions = [
            ("charging", "allowed", "blocked", decided.charge_ok, values["out.charge_ok"]),
            ("discharging", "allowed", "blocked", decided.discharge_ok, values["out.discharge_ok"]),
            ("bleeding", "on", "off", any(decided.bleed), any(values["out.bleed"])),
            ("equalizing", "on", "off", any(decided.duty), any(values["out.duty"])),
            ("a fan", "on", "off", any(decided.fan), any(values["out.fan"])),
        ]
        if was_tripped or decided.faults or any(self._differs.values()):
            for fault, level in zip(FAULTS, decided.fault_levels, strict=True):
                decisions.append(
                    (fault.name, "tripped", "clear", level >= TRIPPED, fault.name in was_tripped)
                )
        for name, yes, no, now, then in decisions:
            differs = bool(now) != bool(then)
            if differs != self._differs.get(name, False):
                self._differs[name] = differs
                recorded = f"but was {yes if then else no}" if differs else "as recorded"
                self.changes.add(self._time_ms / 1000, f"{name} is {yes if now else no}, {recorded}")
