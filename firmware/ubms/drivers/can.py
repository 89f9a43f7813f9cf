"""The STM32's CAN controller, as a sender that never waits."""

from ubms.config import Config
from ubms.viper import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

_BAUD = const(500_000)
_MAILBOXES = const(3)
_PENDING = const(5)  # in the list that pyb.CAN.info fills


class Can:
    def __init__(self, config: Config, pyb: "Any") -> None:
        # With auto_restart the hardware leaves bus-off by itself; pyb.CAN.restart() would spin until then.
        self._bus = pyb.CAN(config["inverter.bus"], pyb.CAN.NORMAL, baudrate=_BAUD, auto_restart=True)
        self._info = [0] * 8

    def room(self) -> int:
        """How many frames `send` will take now. Sending more would raise, and so allocate.

        None until every earlier frame has left: the mailboxes do not empty in the order in which they were
        filled, so an old frame could otherwise arrive after the one that replaces it.
        """
        self._bus.info(self._info)
        return 0 if self._info[_PENDING] else _MAILBOXES

    def send(self, identifier: int, data: bytearray) -> bool:
        """Copy a frame into a mailbox, and say whether it was taken."""
        try:
            self._bus.send(data, identifier, timeout=0)
        except OSError:
            return False
        return True
