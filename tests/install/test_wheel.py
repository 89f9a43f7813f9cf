"""ubms as a user installs it: outside the checkout, with its declared dependencies and no others."""

import shutil
import subprocess
import sys
import sysconfig
import venv
from importlib.metadata import Distribution, distribution
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from tests.device.fake_board import FakeBoard
from ubms_host.config.board import load_board
from ubms_host.device.bundle import build

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.slow


def run(*command, cwd):
    done = subprocess.run(
        [str(word) for word in command], cwd=cwd, capture_output=True, text=True, timeout=900
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def pip(*arguments, cwd):
    return run(sys.executable, "-m", "pip", "--disable-pip-version-check", *arguments, cwd=cwd)


def link_dependencies(requirements, site, extras=("",)):
    """Borrow them from this environment, which is much quicker than installing them again."""
    for requirement in map(Requirement, requirements or ()):
        if requirement.marker and not any(requirement.marker.evaluate({"extra": extra}) for extra in extras):
            continue
        found = distribution(requirement.name)
        assert found.version in requirement.specifier
        for name in {file.parts[0] for file in found.files} - {"..", "__pycache__"}:
            if not (site / name).exists():
                (site / name).symlink_to(found.locate_file(name))
        link_dependencies(found.requires, site, ("", *requirement.extras))


def install(package, home):
    """Give the new environment's folder of packages."""
    venv.create(home, symlinks=True)
    pip("--python", home / "bin/python", "install", "--no-deps", "--no-compile", package, cwd=home)
    return Path(sysconfig.get_path("purelib", "venv", {"base": home}))


def contents(site):
    found = (path for name in ("ubms", "ubms_host") for path in (site / name).rglob("*") if path.is_file())
    return {path.relative_to(site): path.read_bytes() for path in found if path.suffix != ".pyc"}


@pytest.fixture(scope="module")
def sites(tmp_path_factory):
    """Installed from a wheel and from a git URL, of a copy of the tree that is then deleted."""
    home = tmp_path_factory.mktemp("install")
    source = home / "source"
    shutil.copytree(
        ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "dist", "__pycache__", "tests")
    )
    shutil.copy(ROOT / ".gitignore", source)
    pip("wheel", "--no-deps", "--wheel-dir", home, source, cwd=home)
    [wheel] = home.glob("*.whl")
    run("git", "init", cwd=source)
    run("git", "add", ".", cwd=source)
    settings = ("user.name=test", "user.email=test@example.invalid", "commit.gpgsign=false")
    run(
        "git", *(word for setting in settings for word in ("-c", setting)), "commit", "-m", "Copy", cwd=source
    )
    found = install(wheel, home / "wheel"), install(f"git+{source.as_uri()}", home / "git")
    shutil.rmtree(source)
    return found


@pytest.fixture(scope="module")
def installed(sites):
    """The folder of commands that came from the wheel."""
    site = sites[0]
    [metadata] = site.glob("ubms-*.dist-info")
    link_dependencies(Distribution.at(metadata).requires, site)
    assert not (site / "numpy").exists()
    return site.parents[2] / "bin"


def test_a_git_url_installs_the_same_as_the_wheel(sites):
    from_wheel, from_git = sites
    assert Path("ubms_host/shipped/firmware/boot.py") in contents(from_git)
    assert contents(from_git) == contents(from_wheel)
    assert (from_git.parents[2] / "bin/ubms").is_file()


def test_the_demo_records_and_replays_to_a_report(installed, tmp_path):
    run(installed / "ubms", "sim", "demo", "--record", "x.ubms", cwd=tmp_path)
    run(installed / "ubms", "replay", "x.ubms", "--report", "x.html", cwd=tmp_path)
    assert "plotly" in (tmp_path / "x.html").read_text(encoding="utf-8")


def test_flash_has_its_firmware(installed, tmp_path):
    board = FakeBoard(tmp_path / "board")
    try:
        run(installed / "ubms", "flash", "--board", "pico-6s", "--port", board.port, cwd=tmp_path)
    finally:
        board.unplug()
    assert board.files() == build(load_board("pico-6s"))


def test_the_monitor_has_all_that_it_imports(installed, tmp_path):
    run(
        installed / "python", "-c", "import ubms_host.device.monitor, ubms_host.device.selftest", cwd=tmp_path
    )
