"""The transfer methods of `machine.SPI` and `machine.I2C`, ending at the chip models."""

from errno import EIO

from ubms_host.sim.chips.chain import Chain
from ubms_host.sim.chips.clock import Clock
from ubms_host.sim.chips.ina228 import Ina228

Buffer = bytes | bytearray | memoryview


def _bytes_of(buffer: Buffer) -> memoryview:
    return memoryview(buffer).cast("B")


class Spi:
    def __init__(self, chain: Chain, baud: int = 1_000_000) -> None:
        self._chain = chain
        self._byte_s = 8 / baud

    def _exchange(self, data: bytes) -> bytes:
        return self._chain.exchange(data, self._byte_s)

    def write(self, data: Buffer, /) -> None:
        self._exchange(bytes(_bytes_of(data)))

    def write_readinto(self, data: Buffer, reply: Buffer, /) -> None:
        if len(_bytes_of(data)) != len(_bytes_of(reply)):
            raise ValueError("buffers must be the same length")
        _bytes_of(reply)[:] = self._exchange(bytes(data))

    def read(self, count: int, filler: int = 0, /) -> bytes:
        return self._exchange(bytes([filler]) * count)

    def readinto(self, reply: Buffer, filler: int = 0, /) -> None:
        _bytes_of(reply)[:] = self.read(len(_bytes_of(reply)), filler)


class I2c:
    def __init__(
        self, clock: Clock, sensor: Ina228 | None, hertz: int = 400_000, absent_errno: int = EIO
    ) -> None:
        self._clock = clock
        self._sensor = sensor
        self._absent_errno = absent_errno
        self._byte_s = 9 / hertz

    def _addressed(self, address: int, count: int) -> Ina228:
        if address not in self.scan():
            self._clock.spend(self._byte_s)
            raise OSError(self._absent_errno, "no acknowledgement")
        assert self._sensor
        self._clock.spend((1 + count) * self._byte_s)
        return self._sensor

    def scan(self) -> list[int]:
        return [self._sensor.address] if self._sensor and self._sensor.present else []

    def writeto(self, address: int, data: Buffer, stop: bool = True, /) -> int:
        sent = bytes(_bytes_of(data))
        self._addressed(address, len(sent)).write(sent)
        return len(sent)

    def readfrom(self, address: int, count: int, stop: bool = True, /) -> bytes:
        return self._addressed(address, count).read(count)

    def writeto_mem(self, address: int, register: int, data: Buffer, /) -> None:
        self.writeto(address, bytes([register]) + bytes(_bytes_of(data)))

    def readfrom_mem(self, address: int, register: int, count: int, /) -> bytes:
        self.writeto(address, bytes([register]))
        return self.readfrom(address, count)

    def readfrom_mem_into(self, address: int, register: int, reply: Buffer, /) -> None:
        _bytes_of(reply)[:] = self.readfrom_mem(address, register, len(_bytes_of(reply)))
