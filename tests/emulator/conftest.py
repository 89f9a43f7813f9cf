import importlib.util

import pytest

from ubms_host.sim.pico import NO_IMAGE, find_image


@pytest.fixture(scope="session", autouse=True)
def image():
    if not importlib.util.find_spec("rp2040py"):
        pytest.skip("the emulator extra is not installed")
    return find_image() or pytest.skip(NO_IMAGE)
