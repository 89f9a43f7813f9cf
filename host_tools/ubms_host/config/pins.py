"""Checks a board's pins against what its microcontroller offers."""

from collections.abc import Mapping

# The Pico uses GP23 to GP25 and GP29 itself.
RP2040_PINS = tuple(f"GP{n}" for n in (*range(23), 26, 27, 28))
PYBOARD_PINS = (
    *(f"{side}{n}" for side in "XY" for n in range(1, 13)),
    "X17",
    "X18",
    "X19",
    "X20",
    "X21",
    "X22",
)
PYBOARD_GATES = ("X1", "X2", "X3", "X4", "Y1", "Y2", "Y3", "Y4", "Y7", "Y8")

_PYBOARD_BUSES = {
    "monitor.sck": {1: "X6", 2: "Y6"},
    "monitor.miso": {1: "X7", 2: "Y7"},
    "monitor.mosi": {1: "X8", 2: "Y8"},
    "current.scl": {1: "X9", 2: "Y9"},
    "current.sda": {1: "X10", 2: "Y10"},
}
# On the RP2040 a signal is on every pin whose number leaves this remainder, over this span.
_RP2040_BUSES = {
    "monitor.miso": (0, 4, 8),
    "monitor.sck": (2, 4, 8),
    "monitor.mosi": (3, 4, 8),
    "current.sda": (0, 2, 2),
    "current.scl": (1, 2, 2),
}


def check_pins(mcu: str, pins: Mapping[str, str], spi: int, i2c: int) -> None:
    """`pins` maps each key of the board file to its pin. Raises ValueError with the key and the mend."""
    known = RP2040_PINS if mcu == "rp2040" else PYBOARD_PINS
    users: dict[str, str] = {}
    for key, pin in pins.items():
        if pin not in known:
            span = (
                "GP0 to GP22, or GP26 to GP28" if mcu == "rp2040" else "X1 to X12, X17 to X22, or Y1 to Y12"
            )
            raise ValueError(f"{key}: the {mcu} board has no pin {pin!r:.20}. Use {span}")
        if pin in users:
            raise ValueError(f"{key}: {pin} is also {users[pin]}. Give each its own pin")
        users[pin] = key

    for key in _RP2040_BUSES:
        bus_key, bus = ("monitor.spi", spi) if key.startswith("monitor") else ("current.i2c", i2c)
        offered = _bus_pins(mcu, key, bus)
        if not offered:
            raise ValueError(
                f"{bus_key}: there is no bus {bus}. Use {'0 or 1' if mcu == 'rp2040' else '1 or 2'}"
            )
        if pins[key] not in offered:
            raise ValueError(f"{key}: {pins[key]} cannot be that on bus {bus}. Use {' or '.join(offered)}")

    _check_gates(mcu, {key: pin for key, pin in pins.items() if key.startswith("flyback.gates")})


def _bus_pins(mcu: str, key: str, bus: int) -> list[str]:
    if mcu != "rp2040":
        return [pin for number, pin in _PYBOARD_BUSES[key].items() if number == bus]
    remainder, span, run = _RP2040_BUSES[key]
    return [pin for pin in RP2040_PINS if int(pin[2:]) % span == remainder and int(pin[2:]) // run % 2 == bus]


def _check_gates(mcu: str, gates: Mapping[str, str]) -> None:
    channels: dict[int, str] = {}
    for key, pin in gates.items():
        if mcu != "rp2040":
            if pin not in PYBOARD_GATES:
                raise ValueError(f"{key}: {pin} has no free timer. Use one of {', '.join(PYBOARD_GATES)}")
            continue
        channel = int(pin[2:]) % 16
        if channel in channels:
            raise ValueError(
                f"{key}: {pin} and {channels[channel]} share a channel of PWM slice {channel // 2}, "
                "so they would have one duty. Use pins whose numbers do not differ by 16"
            )
        channels[channel] = pin
