"""The pins of the pack's switches, or of its contactors and their signals. All are active high."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    Output = Callable[[int], object]


class SwitchPins:
    def __init__(self, charge: "Output", discharge: "Output", main: "Output", precharge: "Output") -> None:
        self._charge = charge
        self._discharge = discharge
        self._main = main
        self._precharge = precharge

    def drive(self, charge: int, discharge: int, main: int, precharge: int) -> None:
        self._charge(charge)
        self._discharge(discharge)
        self._main(main)
        self._precharge(precharge)

    def open(self) -> None:
        self.drive(0, 0, 0, 0)
