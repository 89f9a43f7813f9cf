import asyncio
import re
from contextlib import contextmanager
from dataclasses import replace

import pytest

from tests.device.bench import Direct, wait_until, wire
from ubms_host.device.follower import Follower
from ubms_host.device.link import Link
from ubms_host.device.monitor import Monitor
from ubms_host.device.ports import Port
from ubms_host.device.view import Cell, Fault, Module, Standing, View
from ubms_host.device.watch import Watch
from ubms_host.errors import UbmsError
from ubms_host.replay.opening import open_replay
from ubms_host.sim.virtual import VirtualBoard


def pack(modules, size, names=()):
    cells = [
        Cell(names[k] if names else "", 3.6 + k / 1000, 40 + k / 10, 20 + k / 100, 25.5, bleeding=k == 4)
        for k in range(modules * size)
    ]
    grouped = tuple(Module(tuple(cells[k * size : (k + 1) * size]), 35, False) for k in range(modules))
    return View("my-board", 1, grouped, -2.5, 41.3, 0.8, 97, (25, 26), None, 18, "bleeders: bleeding", ())


class Still:
    """A source that shows what the test puts in it."""

    def __init__(self, view):
        self.view, self.text, self.typed = view, [], []
        self.standing = Standing("port", "", 0, live=True)

    def look(self):
        return self.standing, self.view

    def is_over(self):
        return False

    def take_text(self):
        text, self.text = self.text, []
        return text

    def type(self, command):
        if self.standing.live:
            self.typed.append(command)
        return self.standing.live


def drive(source, script, size=(80, 24)):
    async def run():
        app = Monitor(source)
        async with app.run_test(size=size) as pilot:

            async def screen(*keys):
                await pilot.press(*keys)
                app.look()
                await pilot.pause()
                await pilot.pause()
                return "\n".join(strip.text for strip in app.screen._compositor.render_strips())

            await script(screen, pilot)
        return app.return_value

    return asyncio.run(run())


@pytest.mark.parametrize("size", [(80, 24), (132, 43)])
def test_six_cells_each_have_a_bar_and_all_their_figures(size):
    async def script(screen, _):
        shown = await screen()
        assert re.search(r"5 +▆+ +3\.6040 +40\.4 +20\.04 +25\.5 ↓", shown)
        bars = [len(bar) for bar in re.findall(r"\d +(▆+) +3\.60", shown)]
        assert (len(bars), bars == sorted(bars), bars[0] < bars[-1]) == (6, True, True)
        for words in ("41.3 %", "21.6", "-2.50 A", "Charge blocked", "≤ 18.0 A", "duty 35 %", "No faults"):
            assert words in shown

    drive(Still(pack(2, 3)), script, size)


@pytest.mark.parametrize("size", [(80, 24), (132, 43)])
def test_all_168_cells_fit_one_screen_in_each_quantity(size):
    async def script(screen, _):
        shown = await screen()
        assert all(str(3600 + k) in shown for k in range(168))
        assert "low cell 1  high cell 168" in shown
        shown = await screen("tab")
        assert all(f"{40 + k / 10:.1f}" in shown for k in range(168))
        assert "Resistance in mΩ" in await screen("tab")
        assert (await screen("tab")).count("25.5") >= 168

    drive(Still(pack(14, 12)), script, size)


def test_the_list_of_a_large_pack_scrolls_to_its_last_cell():
    async def script(screen, _):
        assert "3647" in await screen()
        assert re.search(r"1 +▆+ +3\.6000", await screen("ctrl+l"))
        assert re.search(r"48 +▆+ +3\.6470", await screen(*["pagedown"] * 5))

    drive(Still(pack(4, 12)), script)


def test_faults_are_in_words_and_many_leave_the_command_line_in_sight():
    faults = tuple(Fault(f"fault_{k}", "tripped", f"a cell is too high: cell {k}") for k in range(9))
    source = Still(replace(pack(14, 12), faults=faults))
    source.text = [f"line {k}" for k in range(50)]

    async def script(screen, _):
        shown = await screen()
        for words in ("TRIPPED a cell is too high: cell 0", "and 6 more", "line 49", "Type a command"):
            assert words in shown
        assert "line 49" not in await screen("escape")

    drive(source, script)


def test_stale_data_is_marked_and_a_command_is_not_kept_for_later():
    source = Still(pack(2, 3))

    async def script(screen, _):
        assert "STALE" not in await screen(*"get", "enter", "up", "enter")
        source.standing = Standing("port", "disconnected", 7, live=False)
        shown = await screen(*"save", "enter")
        assert "STALE for 7 s, the board is disconnected" in shown
        assert "Not sent" in shown

    drive(source, script)
    assert source.typed == ["get", "get"]


def test_names_and_answers_with_markup_stay_text():
    source = Still(replace(pack(1, 3, ["[red]a[/red]", "=1+1", "[/oops"]), board="[b]x"))
    source.text = ["Usage: get [/NAME]"]

    async def script(screen, _):
        shown = await screen()
        for words in ("[red]a[/red]", "=1+1", "[/oops", "ubms [b]x", "get [/NAME]"):
            assert words in shown

    drive(source, script)


def test_a_pack_with_no_readings_and_a_tiny_terminal_are_drawn():
    unknown = Module((Cell("", None, None, None, None, False),) * 6, None, False)
    source = Still(replace(pack(1, 6), modules=(unknown,), soc_pct=None, current_a=None, temp_range_c=None))

    async def script(screen, pilot):
        assert "SoC -- %  -- V  -- A" in await screen()
        await pilot.resize_terminal(12, 5)
        assert "ubms" in await screen()

    drive(source, script)


def test_a_failure_of_the_link_ends_the_monitor_with_its_words():
    class Failing(Still):
        def look(self):
            raise UbmsError("the disk is full")

    async def script(_, pilot):
        pilot.app.look()

    assert str(drive(Failing(None), script)) == "the disk is full"


@contextmanager
def watching(bench):
    with Link(Port(bench.port)) as link, Follower(link) as follower, Watch(follower) as watch:
        wait_until(lambda: (view := watch.look()[1]) and view.cells[0].soc_pct)
        yield watch


def test_the_firmware_is_shown_and_obeys_the_command_line(monkeypatch):
    monkeypatch.setattr(
        "ubms_host.device.watch.STALE_S", 600
    )  # the board stands still while keys are pressed

    def listen():
        for _ in range(30):
            watch.step()

    async def script(screen, _):
        listen()
        await screen(*"get", "enter")
        listen()
        shown = await screen()
        assert "what the bleeders compare" in shown
        assert "Type a command" in shown

    with VirtualBoard(*wire("pico-6s")) as board, Follower(Direct(board)) as follower:
        watch = Watch(follower)
        drive(watch, script)
    cells, truth = watch.look()[1].cells, board.wiring.pack
    assert [cell.volts for cell in cells] == pytest.approx(truth.paused_voltages(), abs=0.03)
    assert [cell.soc_pct for cell in cells] == pytest.approx([100 * truth.soc(k) for k in range(6)], abs=5)


def test_a_trip_is_shown_with_its_place_and_an_unplug_as_stale(bench):
    with watching(bench.plug_in("pico-6s")) as watch:
        bench.do(lambda: bench.board.wiring.sensor_c.update({1: 55}))
        wait_until(
            lambda: Fault("charge_hot", "tripped", "too hot to charge: sensor 2") in watch.look()[1].faults
        )
        view = watch.look()[1]
        assert view.charge_limit_a is None
        assert [round(cell.temp_c) for cell in view.cells] == [25, 25, 25, 55, 55, 55]
        bench.unplug()
        wait_until(lambda: not watch.look()[0].live)
        assert not watch.type("clear")


def test_without_a_terminal_it_prints_lines_and_can_record(bench, ubms, tmp_path):
    port = bench.plug_in("pico-6s").port
    status, said, _ = ubms("monitor", "--port", port, "--seconds", 3, "--record", tmp_path / "x.ubms")
    lines = said.splitlines()
    assert status == 0
    assert 3 <= len(lines) <= 5
    assert re.search(r"SoC [67]\d\.\d % .* cells 3\.\d{3} to .* faults: none$", lines[-1])
    assert open_replay(tmp_path / "x.ubms").run().difference is None
