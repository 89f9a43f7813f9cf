"""Finding a board's serial port and opening it, with the cause and the mend when that fails."""

import errno
import os
import string
from dataclasses import dataclass
from pathlib import Path

import serial
from serial.tools.list_ports import comports

from ubms_host.errors import BadInput, UbmsError

RASPBERRY_PI_VID = 0x2E8A
PICO_MICROPYTHON_PID = 0x0005
MICROPYTHON_VID = 0xF055
USB_DEVICES = Path("/sys/bus/usb/devices")
DRIVES = (
    [Path("/Volumes/RPI-RP2")] if os.name != "nt" else [Path(f"{d}:/") for d in string.ascii_uppercase[3:]]
)

_PICO_BOOTLOADER = (
    "the Pico is in its bootloader, so it has no serial port. Copy MicroPython's UF2 file "
    "(micropython.org/download/RPI_PICO) onto its RPI-RP2 drive, or plug it in again without holding BOOTSEL."
)
_STM32_BOOTLOADER = (
    "the STM32 is in its DFU bootloader, so it has no serial port. Install MicroPython "
    "(micropython.org/download), or take the jumper off BOOT0 and reset it."
)
_BOOTLOADERS = {"2e8a:0003": _PICO_BOOTLOADER, "0483:df11": _STM32_BOOTLOADER}


@dataclass(frozen=True)
class Port:
    name: str
    serial_number: str | None = None

    def __str__(self) -> str:
        return self.name

    @property
    def can_return(self) -> bool:
        """Once a pseudo-terminal has closed, its name goes to the next terminal that anyone opens."""
        return not self.name.startswith(("/dev/pts/", "/dev/ttys"))

    def located(self) -> str:
        """The board's port now: after a reset it may come back under another name."""
        if self.serial_number is None:
            return self.name
        names = sorted(found.device for found in comports() if found.serial_number == self.serial_number)
        if not names:
            raise UbmsError(f"{self.name}: the board has left USB. Check its cable.")
        return self.name if self.name in names else names[0]

    def open(self) -> serial.Serial:
        name = self.located()
        try:
            return serial.serial_for_url(name, 115_200, exclusive=True)
        except (OSError, ValueError) as error:
            raise _explain(name, error) from error


def find(name: str | None) -> Port:
    """The port that the user named, or else the only one with a MicroPython board on it."""
    ports = [port for port in comports() if port.vid is not None]
    if name is not None:
        same = (port for port in ports if os.path.realpath(port.device) == os.path.realpath(name))
        return next((Port(port.device, port.serial_number) for port in same), Port(name))
    boards = [
        port
        for port in ports
        if port.vid == MICROPYTHON_VID or (port.vid, port.pid) == (RASPBERRY_PI_VID, PICO_MICROPYTHON_PID)
    ]
    if len(boards) == 1:
        return Port(boards[0].device, boards[0].serial_number)
    listed = ", ".join(sorted(f"{port.device} ({port.description})" for port in boards or ports))
    if boards:
        raise BadInput(f"found {len(boards)} boards: {listed}. Choose one with --port.")
    if bootloader := _bootloader():
        raise UbmsError(bootloader)
    if ports:
        raise UbmsError(
            f"no board found among these ports: {listed}. If one is the board, give it with --port."
        )
    raise UbmsError(
        "no board found. Plug it in with a USB cable that carries data, or give --port. "
        "To try ubms without a board: ubms sim demo --serve"
    )


def _bootloader() -> str | None:
    for device in USB_DEVICES.glob("*/idVendor"):
        try:
            identity = f"{device.read_text().strip()}:{device.with_name('idProduct').read_text().strip()}"
        except OSError:
            continue
        if identity in _BOOTLOADERS:
            return _BOOTLOADERS[identity]
    return _PICO_BOOTLOADER if any(os.path.isfile(drive / "INFO_UF2.TXT") for drive in DRIVES) else None


def _explain(name: str, error: Exception) -> UbmsError:
    # On Windows pyserial passes on only the text of the cause, and there "access denied" means busy.
    code, text = getattr(error, "errno", None), str(error)
    if code in (errno.EBUSY, errno.EAGAIN) or "PermissionError" in text:
        return UbmsError(
            f"{name} is busy. Close the program that has it open, such as ubms monitor, Thonny or mpremote."
        )
    if code in (errno.EACCES, errno.EPERM):
        return UbmsError(
            f"no permission to open {name}. Join the group that owns it, usually with "
            "`sudo usermod -aG dialout $USER`, then log in again."
        )
    if code == errno.ENOENT or "FileNotFoundError" in text:
        return BadInput(f"{name}: no such port. Plug the board in, or leave out --port to search for it.")
    return BadInput(
        f"{name} does not open as a serial port ({text}). Leave out --port to search for the board."
    )
