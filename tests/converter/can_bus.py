"""pyb.CAN's three mailboxes, with the firmware's sender on them and the shipped DBC to read them."""

from types import SimpleNamespace

import cantools

from ubms.config import Config
from ubms.core import faults
from ubms.drivers.can import Can
from ubms.link.inverter import DIALECTS, Inverter
from ubms_host.shipped import BOARDS

DBC = cantools.database.load_file(BOARDS / "pyboard-16s" / "inverter.dbc")


def decode(frames):
    """The latest value of every signal in a list of (identifier, data)."""
    return {name: value for frame in frames for name, value in DBC.decode_message(*frame).items()}


def raised(signals):
    return {name for name, value in signals.items() if name.startswith(("Alarm", "Warning")) and value}


class Bus:
    NORMAL = 0

    def __init__(self, number, mode, *, baudrate, auto_restart):
        assert (mode, baudrate, auto_restart) == (self.NORMAL, 500_000, True)
        self.alive = True
        self.mailboxes = []
        self.refused = 0

    def info(self, into):
        into[5] = len(self.mailboxes)

    def send(self, data, identifier, *, timeout):
        assert timeout == 0
        if len(self.mailboxes) == 3:
            self.refused += 1
            raise OSError(16)
        self.mailboxes.append((identifier, bytes(data)))

    def deliver(self):
        sent, self.mailboxes = (sorted(self.mailboxes), []) if self.alive else ([], self.mailboxes)
        return sent


class Sender:
    """`outputs` stands in for the core's, and starts as the sample frames' pack."""

    def __init__(self, dialect="pylontech", config=None, **changes):
        self.config = config or Config(
            {
                "cells": 16,
                "limit.full_100uv": 33_250,
                "limit.empty_100uv": 28_750,
                "inverter.dialect": DIALECTS.index(dialect),
                "inverter.bus": 1,
                "inverter.name": "PYLON",
                "inverter.modules": 10,
                "inverter.least_limit_ma": 0,
            }
            | changes
        )
        self.outputs = SimpleNamespace(
            ready=True,
            valid=True,
            charge_ok=True,
            discharge_ok=True,
            charge_limit_ma=370_000,
            discharge_limit_ma=370_000,
            soc_ppm=260_000,
            soh_ppm=1_000_000,
            pack_100uv=486_600,
            current_ma=0,
            cold_dk=3012,
            hot_dk=3062,
            fault_levels=bytearray(len(faults.FAULTS)),
        )
        can = Can(self.config, SimpleNamespace(CAN=Bus))
        self.bus = can._bus
        self.inverter = Inverter(self.config, can)

    def run(self, ticks=10, tick_ms=100):
        frames = []
        for _ in range(ticks):
            self.inverter.step(tick_ms, self.outputs)
            frames += self.bus.deliver()
        return frames
