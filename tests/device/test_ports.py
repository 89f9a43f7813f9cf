import errno
import os
from types import SimpleNamespace

import pytest
import serial

from ubms_host.device import ports
from ubms_host.device.link import Link
from ubms_host.errors import BadInput, UbmsError


def usb(device, vid, pid, serial_number="e66"):
    return SimpleNamespace(
        device=device, vid=vid, pid=pid, serial_number=serial_number, description="a device"
    )


PICO = usb("pico", 0x2E8A, 0x0005)
PYBOARD = usb("pyboard", 0xF055, 0x9800, "335")
ADAPTER = usb("adapter", 0x0403, 0x6001, "A50")
DEBUG_PROBE = usb("probe", 0x2E8A, 0x000C, "e67")
BUILT_IN = usb("uart", None, None, None)


@pytest.fixture
def attach(monkeypatch):
    return lambda *devices: monkeypatch.setattr(ports, "comports", lambda: devices)


@pytest.fixture
def pty():
    master, slave = os.openpty()
    yield ports.Port(os.ttyname(slave))
    os.close(master)
    os.close(slave)


@pytest.mark.parametrize("board", [PICO, PYBOARD])
def test_the_one_board_is_found_among_other_ports(attach, board):
    attach(BUILT_IN, ADAPTER, DEBUG_PROBE, board)
    assert ports.find(None).name == board.device


def test_several_boards_are_listed_and_none_is_chosen(attach):
    attach(PICO, PYBOARD)
    with pytest.raises(BadInput, match=r"2 boards: pico .* pyboard .*--port"):
        ports.find(None)


def test_without_a_board_the_simulator_is_offered(attach):
    attach(BUILT_IN)
    with pytest.raises(UbmsError, match=r"no board found.*--serve"):
        ports.find(None)


def test_an_unknown_device_is_named_but_never_opened(attach):
    attach(ADAPTER)
    with pytest.raises(UbmsError, match=r"adapter .*--port"):
        ports.find(None)


@pytest.mark.parametrize(("vid", "pid", "mend"), [("2e8a", "0003", "BOOTSEL"), ("0483", "df11", "BOOT0")])
def test_a_board_in_its_bootloader_is_recognised(vid, pid, mend):
    device = ports.USB_DEVICES / "1-1"
    device.mkdir(parents=True)
    (device / "idVendor").write_text(vid + "\n")
    (device / "idProduct").write_text(pid + "\n")
    with pytest.raises(UbmsError, match=f"bootloader.*{mend}"):
        ports.find(None)


def test_a_picos_bootloader_is_recognised_by_its_drive():
    ports.DRIVES[0].mkdir()
    (ports.DRIVES[0] / "INFO_UF2.TXT").touch()
    with pytest.raises(UbmsError, match="RPI-RP2"):
        ports.find(None)


def test_a_board_is_followed_to_a_new_name_and_another_on_its_old_name_is_left_alone(attach):
    attach(PICO)
    port = ports.find("pico")
    attach(usb("pico", 0x2E8A, 5, "other"), usb("pico-again", 0x2E8A, 5))
    assert port.located() == "pico-again"
    attach(usb("pico", 0x2E8A, 5, "other"))
    with pytest.raises(UbmsError, match="left USB"):
        port.located()


def test_a_busy_port_is_named(pty):
    with pty.open(), pytest.raises(UbmsError, match="is busy"):
        pty.open()


def test_a_port_without_permission_names_the_group(pty, monkeypatch):
    def refuse(*_, **__):
        raise serial.SerialException(errno.EACCES, "could not open port")

    monkeypatch.setattr(serial, "serial_for_url", refuse)
    with pytest.raises(UbmsError, match=r"no permission.*dialout"):
        pty.open()


def test_a_missing_port_and_a_plain_file_are_bad_input(tmp_path):
    with pytest.raises(BadInput, match="no such port"):
        ports.find(str(tmp_path / "absent")).open()
    (tmp_path / "file").write_text("mine")
    with pytest.raises(BadInput, match="does not open as a serial port"):
        ports.find(str(tmp_path / "file")).open()
    assert (tmp_path / "file").read_text() == "mine"


def test_a_silent_port_is_given_up_with_a_mend(pty):
    with Link(pty) as link, pytest.raises(UbmsError, match=r"no answer .* has MicroPython"):
        link.identify(0.2)
