"""The PC's end of the emulated Pico's USB serial port."""

from typing import Any

from rp2040py.usb.cdc import USBCDC

_PACKET_US = 50  # 64 bytes at full speed


class UsbHost:
    """Two things differ from rp2040py's own host, and both are what a real one does.

    It answers an OUT transfer only when it has data, where the stock one sends an empty packet every
    10 us and so keeps the guest in its interrupt handler. And it can stop taking IN packets.
    """

    def __init__(self, controller: Any) -> None:
        self.connected = False
        self.received = bytearray()
        self._controller = controller
        self._cdc = USBCDC(controller)
        self._cdc.on_serial_data = self.received.extend
        self._cdc.on_device_connected = self._on_connected
        self._to_send = bytearray()
        self._room = 0  # in the OUT transfer that the guest has armed
        self._reading = True
        self._packet_held = False
        self._stock_read, controller.on_endpoint_read = controller.on_endpoint_read, self._on_armed
        self._stock_done, controller._indicate_buffer_ready = controller._indicate_buffer_ready, self._on_done

    @property
    def unsent(self) -> int:
        return len(self._to_send)

    @property
    def reading(self) -> bool:
        return self._reading

    @reading.setter
    def reading(self, reading: bool) -> None:
        self._reading = reading
        if reading and self._packet_held:
            self._packet_held = False
            self._stock_done(self._cdc._in_endpoint, False)

    def send(self, data: bytes) -> None:
        self._to_send += data
        if self._room and self._to_send:
            packet = bytes(self._to_send[: self._room])
            del self._to_send[: self._room]
            self._room = 0
            self._controller.endpoint_read_done(self._cdc._out_endpoint, packet, _PACKET_US)

    def unplugged(self) -> None:
        self.connected = self._packet_held = False
        self._room = 0
        self._to_send.clear()

    def _on_connected(self) -> None:
        self.connected = True

    def _on_armed(self, endpoint: int, size: int) -> None:
        if endpoint == self._cdc._out_endpoint:
            self._room = size
            self.send(b"")
        else:
            self._stock_read(endpoint, size)

    def _on_done(self, endpoint: int, out: bool) -> None:
        if not self._reading and not out and endpoint == self._cdc._in_endpoint:
            self._packet_held = True
        else:
            self._stock_done(endpoint, out)
