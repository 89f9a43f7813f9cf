"""An emulated Pico whose pins and buses are wired to the simulated hardware."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from ubms_host.config.board import Board
from ubms_host.device.bundle import build
from ubms_host.errors import BadInput, UbmsError
from ubms_host.sim.pico.image import FILES_AT, FILES_END, NO_IMAGE, find_image, pack_files, unpack_files
from ubms_host.sim.wiring import Wiring

_WATCHDOG_LOAD = 0x04
_GPIO_IN = 0x04
_SPI_CONTROL = 0x00
_I2C_TX_EMPTY = 1 << 4
_I2C_BYTE_S = 9 / 400_000


class EmulatedPico:
    def __init__(self, board: Board, wiring: Wiring, files: Mapping[str, bytes] | None = None) -> None:
        """It boots with `files` in its flash: by default those that `ubms flash` would copy."""
        if board.mcu != "rp2040":
            raise BadInput(f"{board.name} is not an RP2040 board, so it cannot run on the emulated Pico.")
        image = find_image()
        if image is None:
            raise UbmsError(NO_IMAGE)
        filesystem = pack_files(build(board) if files is None else files)
        from ubms_host.sim.pico.rp2040 import Rp2040, after_write  # it needs the `emulator` extra

        self.board, self.wiring = board, wiring
        self.mcu = Rp2040(image)
        self.resets: list[float] = []
        self.fed_at: list[float] = []  # when the watchdog was fed
        self.on_feed: Callable[[], object] = lambda: None
        self._began = wiring.clock.now
        self._owed_s = 0.0  # the wire time of SPI bytes, which the MCU has yet to wait for
        self._i2c_written: bytearray | None = None
        self._i2c_reply = bytearray()
        chip = self.mcu.rp2040
        chip.flash[FILES_AT:FILES_END] = filesystem
        self.mcu.on_reset = self._on_reset

        self._outputs = {name: _gpio(name) for name in (*wiring.levels, wiring.monitor.cs)}
        for name, gpio in self._outputs.items():
            chip.gpio[gpio].add_listener(partial(self._on_edge, name))
        for peripheral in (chip.pwm, chip.peripherals[0x40014]):  # a pin's function is set in IO_BANK0
            after_write(peripheral, self._drive_all)
        after_write(chip.watchdog, self._on_watchdog_write)
        self._inputs = {
            name: chip.gpio[_gpio(name)] for name in (board.strap, board.switches.feedback) if name
        }
        self._stock_sio, chip.sio.read_uint32 = chip.sio.read_uint32, self._read_sio

        self._spi = chip.spi[wiring.monitor.spi]
        self._spi.on_transmit = self._on_spi_byte
        self._i2c = i2c = chip.i2c[wiring.current.i2c]
        i2c.on_connect, i2c.on_stop = self._on_i2c_address, self._on_i2c_stop
        i2c.on_write_byte, i2c.on_read_byte = self._on_i2c_write, self._on_i2c_read

    @property
    def now(self) -> float:
        return self._began + self.mcu.now

    def run(self, seconds: float) -> None:
        end = self.now + seconds
        while self.now < end - 1e-9:
            self.mcu.run(end - self.now)
        self._set_clock()
        self.wiring.sync()

    def write(self, data: bytes) -> None:
        self.mcu.usb.send(data)

    def read(self) -> bytes:
        data = bytes(self.mcu.usb.received)
        self.mcu.usb.received.clear()
        return data

    @property
    def unsent(self) -> int:
        return self.mcu.usb.unsent

    @property
    def host_reads(self) -> bool:
        return self.mcu.usb.reading

    @host_reads.setter
    def host_reads(self, reads: bool) -> None:
        self.mcu.usb.reading = reads

    def close(self) -> None:
        """Unlike the other runtimes, it holds no thread or process."""

    def power_cycle(self) -> None:
        self.mcu.power_cycle()

    def pwm(self, pin: str) -> tuple[float, float]:
        """A pin's frequency and duty, from the registers. The frequency is 0 if no PWM runs on it."""
        return self.mcu.pwm_hertz(_gpio(pin)), self.mcu.level(_gpio(pin)) or 0.0

    def files(self) -> dict[str, bytes]:
        return unpack_files(bytes(self.mcu.rp2040.flash[FILES_AT:FILES_END]))

    def _set_clock(self) -> None:
        self.wiring.clock.now = max(self.wiring.clock.now, self.now + self._owed_s)

    def _on_reset(self) -> None:
        self.resets.append(self.now)
        self._drive_all()

    def _on_watchdog_write(self, offset: int, value: int) -> None:
        if offset == _WATCHDOG_LOAD:
            self.fed_at.append(self.now)
            self.on_feed()

    def _on_edge(self, name: str, *_: object) -> None:
        # SPI bytes may be sent by DMA, from an alarm, where the clock must not move. So they wait until here.
        owed_s, self._owed_s = self._owed_s, 0.0
        self.mcu.wait(owed_s)
        self._set_clock()
        self.wiring.drive(name, self.mcu.level(self._outputs[name]))

    def _drive_all(self, *_: object) -> None:
        self._set_clock()
        for name, gpio in self._outputs.items():
            self.wiring.drive(name, self.mcu.level(gpio))

    def _read_sio(self, offset: int) -> Any:
        if offset == _GPIO_IN:
            self._set_clock()
            for name, pin in self._inputs.items():
                if self.wiring.sense(name):
                    pin.set_input_value(False)
                else:
                    pin.release_input()
        return self._stock_sio(offset)

    def _on_spi_byte(self, byte: int) -> None:
        control, hertz = self._spi.read_uint32(_SPI_CONTROL), self._spi.clock_frequency
        mode = control >> 5 & 2 | control >> 7 & 1  # rp2040py's own `spi_mode` swaps 2 and 3
        self._owed_s += 8 / hertz
        self._set_clock()
        heard = mode == self.wiring.monitor.mode and hertz <= 1e6
        self._spi.complete_transmit(self.wiring.chain.exchange(bytes([byte]))[0] if heard else 0xFF)

    def _pass_i2c_byte(self) -> None:
        self.mcu.wait(_I2C_BYTE_S)
        self._set_clock()

    def _end_i2c_write(self) -> None:
        if self._i2c_written:
            self.wiring.ina228.write(bytes(self._i2c_written))
        self._i2c_written = None

    def _on_i2c_address(self, address: int, reading: int) -> None:
        sensor = self.wiring.ina228
        self._pass_i2c_byte()
        self._end_i2c_write()
        answers = sensor.present and address == sensor.address
        if answers and reading:
            self._i2c_reply[:] = sensor.read(8)
        elif answers:
            self._i2c_written = bytearray()
        self._i2c.complete_connect(answers)
        if not answers:
            self._i2c._set_interrupts(_I2C_TX_EMPTY)  # rp2040py flushes the queue without saying so

    def _on_i2c_write(self, byte: int) -> None:
        self._pass_i2c_byte()
        if self._i2c_written is not None:
            self._i2c_written.append(byte)
        self._i2c.complete_write(self._i2c_written is not None)

    def _on_i2c_read(self, acknowledged: bool) -> None:
        self._pass_i2c_byte()
        self._i2c.complete_read(self._i2c_reply.pop(0) if self._i2c_reply else 0xFF)

    def _on_i2c_stop(self) -> None:
        self._end_i2c_write()
        self._i2c.complete_stop()


def _gpio(name: str) -> int:
    return int(name.removeprefix("GP"))
