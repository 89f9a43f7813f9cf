"""What the loop does not need, such as start-up and the commands, is in the heap only while it is used.

A bytecode function of over 11 words takes its frame from the first hole in the heap that fits, and in a full
heap that search costs 30,000 cycles a call. So a hole is kept at the bottom, and is filled in for as long as
anything is being allocated that will last.
"""

import gc

from ubms import FRAME_WORDS, frame_room


def unload() -> None:
    """Free that code until it is next imported. The host's linker fills this in: unlinked, the code stays."""


def fill_frame_room() -> None:
    gc.collect()
    while len(frame_room) < FRAME_WORDS:
        frame_room.append(0)  # one at a time, so that it grows where it is


def clear_frame_room() -> None:
    frame_room.clear()
