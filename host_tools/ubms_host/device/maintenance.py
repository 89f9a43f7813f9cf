"""Taking a board from its running firmware to MicroPython's prompt, and back."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ubms_host.device.link import CONSOLE_PROMPT, NO_REPL, REPL_PROMPT, Disconnected, Identity, Link
from ubms_host.device.repl import Repl
from ubms_host.errors import UbmsError
from ubms_host.wording import printable

_REFUSED = re.compile(rb"^refused:([^\r\n]*)[\r\n]", re.MULTILINE)
SETTLE_S = 0.5


@contextmanager
def maintenance(link: Link, force: bool = False) -> Iterator[Repl]:
    """Give a REPL with the outputs off, and reset the board afterwards.

    The reset follows a failure too, so that a refusal does not leave the pack without its firmware.
    """
    if link.identify(link.first_answer_s, interrupt=True):
        _stop_firmware(link, force)
    link.close()
    repl = Repl(link.port, link.patience_s)
    try:
        yield repl
    except Disconnected:
        raise
    except KeyboardInterrupt:
        raise UbmsError("interrupted. The outputs stay off until the command is run to its end.") from None
    except UbmsError:
        repl.reset()
        raise
    else:
        repl.reset()
    finally:
        repl.close()


def _stop_firmware(link: Link, force: bool) -> None:
    def at_repl(heard: bytes) -> object:
        return REPL_PROMPT in heard or _REFUSED.search(heard)

    heard = link.listen(b"maintenance force\r" if force else b"maintenance\r", at_repl, SETTLE_S)
    # What the board prints while USB is down is lost, so keep asking for a prompt.
    heard += link.listen(b"\r", lambda more: at_repl(heard + more), link.patience_s, repeat=True)
    if refusal := _REFUSED.search(heard):
        reason = re.split(r"[.;] ", printable(refusal[1].decode(errors="replace")).strip())[0].rstrip(".")
        raise UbmsError(
            f"the board refused to stop: {reason}. Stop the charger and the load, "
            "or add --force to open the pack's switches under load."
        )
    if NO_REPL in heard:
        link.exchange(b"\x04")  # which starts its firmware again
        raise UbmsError(
            f"{link.port}: this simulated board has no REPL, so it cannot be flashed or self-tested. "
            "Serve it with --runtime pico."
        )
    if REPL_PROMPT not in heard:
        raise UbmsError(
            f"{link.port}: the board did not come back in maintenance mode. "
            "Reset it with its maintenance strap held to ground, and try again."
        )


def await_firmware(link: Link) -> Identity:
    """Wait for the firmware to answer after a reset, or say why it does not."""
    time.sleep(SETTLE_S)
    # Bare returns first: a board that is slow to start would have to answer every longer greeting.
    link.listen(
        b"\r", lambda heard: CONSOLE_PROMPT in heard or REPL_PROMPT in heard, link.patience_s, repeat=True
    )
    if identity := link.identify(link.first_answer_s):
        return identity
    # The reason was printed before USB was up. A soft reset runs main.py again, in our hearing.
    # It starts if all that stopped it was a maintenance marker left by an interrupted boot.
    restarted = re.compile(rb"soft reboot(.*?)(MicroPython v|" + CONSOLE_PROMPT + b")", re.DOTALL)
    heard = link.listen(b"\x04", restarted.search, SETTLE_S)
    heard += link.listen(b"\r", lambda more: restarted.search(heard + more), link.patience_s, repeat=True)
    found = restarted.search(heard)
    if found and found[2] == CONSOLE_PROMPT and (identity := link.identify(link.patience_s)):
        return identity
    said = (
        " ".join(" ".join(printable(found[1].decode(errors="replace")).splitlines()[-2:]).split())
        if found
        else ""
    )
    raise UbmsError(
        "the firmware did not start, and the outputs are off. "
        + (
            f"The board said: {said}"
            if said
            else "If the maintenance strap is fitted, take it off and reset the board."
        )
    )
