"""`ubms selftest`"""

from ubms_host.cli.options import ForceOption, PortOption, TimeoutOption
from ubms_host.cli.progress import progress
from ubms_host.errors import UbmsError


def selftest(port: PortOption = None, force: ForceOption = False, timeout: TimeoutOption = None) -> None:
    """Prove a flashed board, with its outputs off.

    Check its kernels, cell monitors, sensors, tick time and memory, and then restart the firmware.
    """
    from ubms_host.device import ports
    from ubms_host.device.link import Link
    from ubms_host.device.selftest import selftest as test_board

    with Link(ports.find(port), timeout) as link, progress(f"Testing {link.port}") as done:
        board, checks = test_board(link, force, done)
    for check in checks:
        print(f"{'ok' if check.passed else 'FAIL':<6}{check.name:<10}{check.words}")
    if failed := [check.name for check in checks if not check.passed]:
        raise UbmsError(f"{board} failed its self-test: {', '.join(failed)}.")
    print(f"{board} passed its self-test.")
