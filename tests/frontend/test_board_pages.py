"""Someone wires a pack from these pages, so they must say what the board files say."""

import re
from pathlib import Path

import pytest

from ubms_host.config.board import load_board

BOARDS = sorted(path.parent for path in Path(__file__).parents[2].glob("boards/*/board.toml"))
each_board = pytest.mark.parametrize("folder", BOARDS, ids=lambda folder: folder.name)


def page_of(folder):
    return (folder / "README.md").read_text(encoding="utf-8")


@each_board
def test_the_pin_table_and_the_diagram_agree_with_the_board_file(folder):
    page, pins = page_of(folder), load_board(folder / "board.toml").pins()
    assert sorted(re.findall(r"^\| (\w+) \| `(.+?)` \|", page, re.MULTILINE)) == sorted(
        (pin, key) for key, pin in pins.items()
    )
    drawn = set(re.findall(r"\b(?:GP|X|Y)\d+\b", page.split("```")[1]))
    assert drawn and drawn <= set(pins.values())


@each_board
def test_the_parts_agree_with_the_board_file(folder):
    page, board = page_of(folder), load_board(folder / "board.toml")
    monitor, cells = board.monitor, board.pack.cells
    for part in (
        f"| {monitor.devices} | {monitor.chip}-1",
        f"| {cells + monitor.devices} | Sense input: 1 A fuse, 100 Ω, {monitor.filter_nf:g} nF",
        f"| {cells} | Bleeder: {board.passive.bleed_ohm:g} Ω",
        f"| {len(monitor.sensor_gpios)} | 10 kΩ NTC, B = {monitor.thermistor.beta_k:g} K",
        f"shunt of {board.current.shunt_mohm:g} mΩ",
        f"| {len(board.output_pins())} | 10 kΩ pull-down",
    ):
        assert part in page
