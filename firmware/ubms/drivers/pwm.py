"""The equalizers' gates. A gate left high shorts a module's cells through their windings."""

from ubms.viper import const, ptr16

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from ubms.interfaces import Gate

CEILING = const(9000)  # in ten-thousandths; no configuration raises it


class Gates:
    """Clamps each duty, whatever the core asks, and holds up the drivers' enable only while one switches."""

    def __init__(self, gates: "list[Gate]", enable: "Callable[[int], object]", max_duty: int) -> None:
        self._gates = gates
        self._count = len(gates)
        self._enable = enable
        self._max_duty = min(max_duty, CEILING)
        self._level = 0
        self.switching = False

    def drive(self, duty: ptr16) -> None:
        if not self._count:
            return
        self.switching = False
        for k in range(self._count):
            wanted = duty[k]
            if wanted > 0:
                self._gates[k].drive(wanted if wanted < self._max_duty else self._max_duty)
                self.switching = True
            else:
                self._gates[k].drive(0)
        # Each edge restarts the enable's time-out, which is in hardware.
        self._level = self._level ^ 1 if self.switching else 0
        self._enable(self._level)

    def pause(self) -> None:
        for gate in self._gates:
            gate.drive(0)
        self.switching = False

    def stop(self) -> None:
        """For good: every pin becomes a low output."""
        for gate in self._gates:
            gate.release()
        self._enable(0)
