import shutil

import pytest

from ubms_host.replay.opening import open_replay
from ubms_host.replay.report import Report
from ubms_host.sim.run import simulate
from ubms_host.sim.scenario import load_scenario

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    """Playwright keeps an event loop running while it is open, and no other test could then start its own."""
    playwright = pytest.importorskip("playwright.sync_api", reason="no playwright: install the dev extra")
    found = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not found:
        pytest.skip("no chromium on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=found, args=QUIET)


@pytest.fixture
def report_of(tmp_path):
    """The page of a file, or of the demo scenario with these changes."""

    def report_of(source, name="run.ubms", **options):
        if isinstance(source, dict):
            with (tmp_path / name).open("wb") as file:
                simulate(load_scenario("demo", {"runtime": "direct"} | source), file.write)
            source = tmp_path / name
        replay = open_replay(source, **options)
        report = Report(replay)
        for tick in replay:
            report.add(tick)
        report.write(tmp_path / "report.html")
        return tmp_path / "report.html"

    return report_of
