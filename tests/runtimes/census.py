"""A pytest plugin that runs the kernel proofs alone, and lists the kernels that they prove."""

import inspect

from tests.runtimes.proof import PROVED

MARK = "proved kernel: "


def pytest_collection_modifyitems(items):
    items[:] = [item for item in items if "same_everywhere" in inspect.getsource(item.function)]


def pytest_terminal_summary(terminalreporter):
    for kernel in sorted(PROVED):
        terminalreporter.write_line(MARK + kernel)
