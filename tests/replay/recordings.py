"""Making recordings, and changing them as only a test would."""

import json

from ubms.link import outbox
from ubms_host.config.board import load_board
from ubms_host.replay.frames import Frame, FrameReader
from ubms_host.sim.direct import DirectBoard
from ubms_host.sim.pack import make_pack


def simulated(seconds, overrides=None):
    board = load_board("pico-6s", overrides=overrides)
    pack = make_pack(board, soc=[0.60, 0.60, 0.64, 0.57, 0.57, 0.57])
    written = bytearray()
    direct = DirectBoard(board, pack, record=written.extend)
    for tick in range(seconds * 1000 // board.tick_ms):
        if tick == 200:
            direct.command("set charge_max_c 20")
        direct.tick(1.5)
    return bytes(written)


def rewritten(data, change):
    """With each record's payload through `change(kind, payload)`, and sound checksums."""
    parts, records = {}, []
    for frame in FrameReader().feed(data, final=True):
        if frame.first:
            records.append(parts.setdefault(frame.kind, [frame.kind, b""]))
        parts[frame.kind][1] += frame.payload
        if frame.last:
            del parts[frame.kind]
    frames = []
    for kind, payload in records:
        payload = change(kind, payload)
        for at in range(0, len(payload), outbox.PAYLOAD):
            end = at + outbox.PAYLOAD
            frames.append(Frame(kind, at == 0, end >= len(payload), len(frames) & 0xFFFF, payload[at:end]))
    return b"".join(frame.encode() for frame in frames)


def with_header(data, **changes):
    return rewritten(
        data,
        lambda kind, payload: (
            json.dumps(json.loads(payload) | changes).encode() if kind == outbox.HEADER else payload
        ),
    )
