"""Restores the saved state at boot, and decides when to save it again without wearing the flash out.

One save is earned a minute into each run and then every five minutes, and up to 64 are held, so a year's
run brings at most 105,184. A latch that changes and a typed `save` do not wait for one.
"""

from ubms import store
from ubms.core import State, events
from ubms.core.faults import LATCHED
from ubms.core.history import RESETS_TO_LATCH
from ubms.viper import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ubms.interfaces import Storage

EARN_S = const(300)
MOST_IN_HAND = const(64)

_FIRST_EARN_S = const(60)
_RETRY_S = const(30)
_MOVED_PPM = const(15_000)  # SoC is saved each time it has moved this far
_SETTLED_PPM = const(2_000)  # and, if it has moved this far, once the current has stopped
_SETTLED_S = const(10)
_LEARNED_S = const(86_400)  # resistance and capacity move slowly


class Keeper:
    def __init__(
        self, state: State, storage: "Storage", stored: "store.Stored | None", watchdog_reset: bool
    ) -> None:
        """`stored` is what `store.load` found there."""
        self._state = state
        self._storage = storage
        self._rest_ma = state.config["switches.flowing_ma"]
        self._checksum = state.config.checksum
        self._soc_ppm = -_MOVED_PPM
        self._saved_s = self._flowing_s = 0
        self._earned_s = _FIRST_EARN_S - EARN_S
        self.in_hand = MOST_IN_HAND
        self.saved_settings: "dict[int, int]" = {}
        self.settings_dropped = False  # the saved ones break this configuration's ratings
        self.failed = False
        self.saves = 0

        if stored and stored.damaged:
            state.history.corrupt = True
        elif stored:
            self._restore(stored)
        self._note_saved()

        if watchdog_reset and state.history.watchdog_resets < RESETS_TO_LATCH:
            state.history.watchdog_resets += 1
            state.log.add(events.WATCHDOG, 0, 0, state.history.watchdog_resets, RESETS_TO_LATCH)
            self.save()  # now, in case this run does not last either

    def _restore(self, stored: store.Stored) -> None:
        state = self._state
        self._checksum = stored.checksum
        self.in_hand = stored.saves_in_hand
        state.history.foreign = stored.checksum != state.config.checksum
        state.history.watchdog_resets = stored.watchdog_resets
        for row in stored.latched:
            if row < len(state.protection.levels):
                state.protection.levels[row] = LATCHED

        log = state.log
        log.run = stored.run + 1
        log.count = len(stored.events) // events.WORDS
        for k, word in enumerate(stored.events):
            log.words[k] = word

        self.saved_settings = stored.settings
        self.settings_dropped = not state.settings.change(stored.settings)
        state.configure()
        if state.estimator.restore(stored.estimates[0]):
            self._soc_ppm = -1

    def due(self) -> bool:
        """Call once a tick, after the outputs are driven."""
        state = self._state
        outputs = state.outputs
        now_s = outputs.uptime_s
        if now_s - self._earned_s & 0x1FFFFFFF >= EARN_S:
            self._earned_s = now_s
            self.in_hand = min(self.in_hand + 1, MOST_IN_HAND)
        if abs(outputs.current_ma) > self._rest_ma:
            self._flowing_s = now_s

        history = state.history
        if history.corrupt:  # it stays as it is until the user has been told
            return False
        if self.failed:
            return now_s - self._saved_s >= _RETRY_S
        if self._doubted and not history.foreign:
            return True
        if state.log.count != self._events and (self.in_hand or self._latch_changed()):
            return True
        if not self.in_hand or history.foreign:
            return False
        if history.watchdog_resets != self._resets:
            return True
        if not outputs.ready:
            return False
        if self._soc_ppm == -1:
            self._soc_ppm = outputs.soc_ppm
        moved_ppm = abs(outputs.soc_ppm - self._soc_ppm)
        if (
            moved_ppm >= _SETTLED_PPM
            and now_s - self._flowing_s >= _SETTLED_S
            and self._flowing_s > self._saved_s
        ):
            return True
        return moved_ppm >= _MOVED_PPM or now_s - self._saved_s >= _LEARNED_S

    def save(self, settings_too: bool = False) -> None:
        """Stalls for as long as the storage takes, so the equalizers must be off."""
        state = self._state
        if state.history.corrupt:
            return
        if not state.history.foreign:
            self._checksum = state.config.checksum
            if settings_too or self._doubted:
                self.saved_settings = state.settings.changed()
        self.in_hand = max(self.in_hand - 1, 0)

        try:
            self._storage.write(store.encode(self._gather()))
            self.failed = False
        except (OSError, MemoryError):  # a restart now would lose the very latch that is being saved
            self.failed = True
        self.saves += 1
        self._note_saved()
        if state.outputs.ready:
            self._soc_ppm = state.outputs.soc_ppm

    def _gather(self) -> store.Stored:
        state = self._state
        stored = store.Stored()
        stored.checksum = self._checksum
        stored.run = state.log.run
        stored.watchdog_resets = state.history.watchdog_resets
        stored.saves_in_hand = self.in_hand
        stored.latched = [row for row, level in enumerate(state.protection.levels) if level == LATCHED]
        stored.settings = self.saved_settings
        stored.events = [word for event in state.log.since(0) for word in event]
        stored.estimates = state.estimator.saved()
        return stored

    def _note_saved(self) -> None:
        state = self._state
        self._events = state.log.count
        self._resets = state.history.watchdog_resets
        self._doubted = state.history.foreign or state.history.corrupt
        self._saved_s = state.log.uptime_s
        self._checked = state.log.count

    def _latch_changed(self) -> bool:
        log = self._state.log
        if self._checked == log.count:
            return False
        news = log.since(self._checked)
        self._checked = log.count
        return any(event[2] in (events.LATCH, events.CLEAR) for event in news)
