"""The console's commands, and at the end their table.

A command yields its reply a line at a time. One that changes the core does so through the next Sample,
so that the change is recorded: it yields None to wait for that tick, and then tells the outcome.
"""

from ubms import VERSION, units
from ubms import sample as inputs
from ubms.core import State, faults
from ubms.core.power import MAX_POWER_W
from ubms.core.settings import NUMBERS, SETTINGS
from ubms.keeper import Keeper
from ubms.link import pages
from ubms.link.recorder import Recorder
from ubms.link.requests import Requests
from ubms.sample import Sample

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator

    Reply = Iterator[str | None]


class Commands:
    def __init__(
        self, state: State, sample: Sample, keeper: Keeper, recorder: Recorder, requests: Requests
    ) -> None:
        self._state = state
        self._sample = sample
        self._keeper = keeper
        self._recorder = recorder
        self._requests = requests

    def run(self, line: str) -> "Reply":
        words = line.lower().split()
        if not words:
            return
        for name, arguments, method, _ in COMMANDS:
            if name == words[0]:
                most = len(arguments.split())
                if not most - arguments.count("[") <= len(words) - 1 <= most:
                    yield f"Usage: {name} {arguments}"
                    return
                yield from method(self, *words[1:])
                return
        yield f"Unknown command: {words[0]}. Type `help` for the list."

    def _send(self, command: int, key: int = 0, value: int = 0) -> None:
        self._sample.command = command
        self._sample.command_key = key
        self._sample.command_value = value

    def _help(self) -> "Reply":
        for name, arguments, _, words in COMMANDS:
            usage = name + " " + arguments
            yield f"{usage:<21}{words}"

    def _status(self) -> "Reply":
        yield from pages.status(self._state)
        if self._requests.free_bytes:
            yield f"memory     {self._requests.free_bytes // 1000} KB free"

    def _cells(self) -> "Reply":
        return pages.cells(self._state, self._sample)

    def _faults(self) -> "Reply":
        return pages.faults(self._state)

    def _events(self) -> "Reply":
        return pages.events(self._state)

    def _clear(self) -> "Reply":
        levels = self._state.protection.levels
        latched = [row for row in range(len(levels)) if levels[row] == faults.LATCHED]
        self._send(inputs.CLEAR)
        yield None
        for row in latched:
            stays = levels[row] == faults.LATCHED
            yield faults.FAULTS[row].name + (
                " stays: its cause is not gone yet." if stays else " is cleared."
            )
        if not latched:
            yield "Nothing is latched."

    def _get(self, name: str = "") -> "Reply":
        if name and name not in NUMBERS:
            yield f"Unknown setting: {name}. Type `get` for the list."
            return
        settings = self._state.settings
        for number, setting in enumerate(SETTINGS):
            if name in ("", setting.name):
                value = settings.values[number]
                default = settings.default(number)
                note = "" if value == default else f"; the board file has {setting.show(default)}"
                if value != self._keeper.saved_settings.get(number, default):
                    note += "; not saved"
                yield f"{setting.name:<17}{setting.show(value):<11}{setting.words}{note}"

    def _set(self, name: str, text: str) -> "Reply":
        if name in NUMBERS:
            number = NUMBERS[name]
            try:
                value = SETTINGS[number].parse(text)
                reason = self._state.settings.refusal({number: value})
            except ValueError as error:
                reason = str(error)
            if reason:
                yield f"refused: {reason}."
                return
            self._send(inputs.SET, number, value)
            yield None
        yield from self._get(name)

    def _save(self) -> "Reply":
        if self._state.history.foreign or self._state.history.corrupt:
            yield "refused: there is a saved state to deal with first. Type `faults`."
            return
        self._requests.wants_save = True
        yield None
        yield "The save failed: the storage is full or worn." if self._keeper.failed else "Saved."

    def _defaults(self) -> "Reply":
        self._send(inputs.DEFAULTS)
        yield None
        yield "The settings are the board file's. Type `save` to keep them so."

    def _keep(self) -> "Reply":
        if not self._state.history.foreign:
            yield "refused: there is no state from another board file to keep."
            return
        self._send(inputs.KEEP)
        yield None
        yield "The saved state is kept."
        if self._keeper.settings_dropped:
            yield "Its settings break this board's ratings, so the board file's are used."

    def _discard(self) -> "Reply":
        if not (self._state.history.foreign or self._state.history.corrupt):
            yield "refused: the saved state is sound, and is this board's own."
            return
        self._send(inputs.DISCARD)
        yield None
        yield "The saved estimates and settings are discarded."

    def _power(self, text: str) -> "Reply":
        try:
            watts = units.parse(text, "w")
        except ValueError:
            watts = MAX_POWER_W + 1
        if abs(watts) > MAX_POWER_W:
            yield f"refused: give whole watts, from -{MAX_POWER_W} to {MAX_POWER_W}."
            return
        self._send(inputs.POWER, 0, watts)
        yield None
        yield "The current reference is " + units.quantity(self._state.outputs.current_ref_ma, "ma") + "."

    def _record(self, wanted: str) -> "Reply":
        if wanted == "on":
            self._recorder.start()
        elif wanted == "off":
            self._recorder.stop()
        else:
            yield "Usage: record on|off"

    def _version(self) -> "Reply":
        config = self._state.config
        board = config.text("name")
        yield f"ubms {VERSION} {board} {config.checksum:08x}"

    def _maintenance(self, force: str = "") -> "Reply":
        current_ma = self._state.outputs.current_ma
        if force not in ("", "force"):
            yield "Usage: maintenance [force]"
        elif abs(current_ma) > self._state.config["switches.flowing_ma"] and not force:
            flowing = units.quantity(current_ma, "ma")
            yield f"refused: {flowing} is flowing. Stop it first, or type `maintenance force` to cut it."
        else:
            self._requests.wants_maintenance = True
            yield None
            if not self._requests.marked:
                yield "refused: the storage is full or worn. Hold the strap pin and reset the board."
                return
            yield "Outputs off. Restarting into a plain REPL; reset the board to run again."
            yield None
            self._requests.leaving = True


# name, arguments, method, help
COMMANDS: "tuple[tuple[str, str, Callable[..., Reply], str], ...]" = (
    ("help", "", Commands._help, "this list"),
    ("status", "", Commands._status, "the pack at a glance"),
    ("cells", "", Commands._cells, "each cell's voltage, SoC, resistance and temperature"),
    ("faults", "", Commands._faults, "what is wrong now, and what it blocks"),
    ("events", "", Commands._events, "what tripped, where and why; kept across restarts"),
    ("clear", "", Commands._clear, "release each latched fault whose cause is gone"),
    ("get", "[NAME]", Commands._get, "show the settings, or one"),
    ("set", "NAME VALUE", Commands._set, "change a setting until the next restart"),
    ("save", "", Commands._save, "keep the settings and the estimates across restarts"),
    ("defaults", "", Commands._defaults, "return to the board file's settings"),
    ("keep", "", Commands._keep, "use a state that was saved under another board file"),
    ("discard", "", Commands._discard, "drop such a state, or a damaged one"),
    ("power", "WATTS", Commands._power, "ask a converter to charge (+) or discharge (-), for 10 s"),
    ("record", "on|off", Commands._record, "stream a recording; `ubms log` does this"),
    ("version", "", Commands._version, "the firmware, the board and its configuration's checksum"),
    ("maintenance", "[force]", Commands._maintenance, "put every output off and restart into a plain REPL"),
)
