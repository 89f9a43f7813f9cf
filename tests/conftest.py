import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Flashing the emulated Pico takes six minutes. Begun late, it would run on alone after all the rest."""
    items.sort(key=lambda item: not item.name.startswith("test_a_pico_is_flashed"))


@pytest.fixture(scope="session")
def data():
    """The folder of measured data, which is not part of the project."""
    folder = Path(os.environ.get("UBMS_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no measured data: set UBMS_DATA to its folder")
    return folder


@pytest.fixture
def ubms(capsys):
    """Run the command in this process, and return its exit status, output and errors."""
    from ubms_host.cli import main

    def run(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return (ended.value.code or 0, *capsys.readouterr())

    return run
