"""Boards with short chains, for faults that need more than one monitor."""

WHOLE = {"LTC6804": 0xFFF, "LTC6811": 0xFFF, "LTC6812": 0x7FFF, "LTC6813": 0x3FFFF}


def chain_of(rig, chip="LTC6811", devices=3, high=(), mask=None, keys=None, boot_s=2.5):
    """A module to a monitor, balanced by voltage. The `high` cells, from 0, hold five points more."""
    mask = mask or WHOLE[chip]
    overrides = {
        "pack.modules": devices,
        "pack.cells_per_module": mask.bit_count(),
        "monitor.chip": chip,
        "monitor.channels": [mask] * devices,
        "current.load_divider": 15.0,
        "passive.mode": "voltage",
        "passive.fan_as_load": False,
    }
    soc = [0.65 if cell in high else 0.6 for cell in range(devices * mask.bit_count())]
    return rig("pico-168s", soc=soc, overrides=overrides | (keys or {}), boot_s=boot_s)


def samples(board, seconds):
    """Run, and give the Sample of each tick as it ends."""
    end_s = board.virtual.now + seconds
    while board.virtual.now < end_s:
        tick = board.out.tick
        while board.out.tick == tick:
            feeds = len(board.virtual.fed_at)
            _run_briefly(board)
        while len(board.virtual.fed_at) == feeds:
            _run_briefly(board)
        yield board.virtual.app.sample


def _run_briefly(board):
    board.run(0.01)
    assert board.virtual.now - board.virtual.fed_at[-1] < 5, "the loop has stopped"


def worst_error_v(board, sample):
    """Against the cells' voltages with their bleeders paused. A missing reading is volts out."""
    pairs = zip(sample.cell_100uv, board.pack.paused_voltages(), strict=True)
    return max(abs(code / 10_000 - true_v) for code, true_v in pairs)


def bled(board):
    """The cells, from 0, that have lost charge to their bleeders."""
    return [cell for cell, ah in enumerate(board.pack.bled_ah) if ah]
