"""What the core knows of the runs before this one. `store` fills it in at boot."""

from ubms.viper import const

RESETS_TO_LATCH = const(3)

_STEADY_S = const(60)  # a run that has lasted this long may have the latch cleared
_FORGIVEN_S = const(3600)  # and one this long starts the count again


class History:
    def __init__(self) -> None:
        self.watchdog_resets = 0
        self.unsteady = False
        self.corrupt = False  # there was a saved state, and it could not be read
        self.foreign = False  # it was saved under another board file or profile

    def step(self, uptime_s: int) -> None:
        self.unsteady = self.watchdog_resets >= RESETS_TO_LATCH and uptime_s < _STEADY_S
        if uptime_s >= _FORGIVEN_S:
            self.watchdog_resets = 0

    def clear(self) -> None:
        if not self.unsteady:
            self.watchdog_resets = 0
