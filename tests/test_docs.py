"""The manual against the tables and the files that it describes."""

import re
from pathlib import Path

import pytest

from ubms.core.faults import FAULTS
from ubms.core.settings import SETTINGS
from ubms.link.commands import COMMANDS
from ubms.link.pages import blocks_words
from ubms_host.cli import build_app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("boards/*/README.md"))]


def fault_row(fault):
    latch = {0: "", 1: "yes", 3: "on the third"}[fault.latch]
    blocks = "everything" if blocks_words(fault.blocks).count(",") == 2 else blocks_words(fault.blocks)
    times = f"{fault.delay_ms / 1000:g} | {fault.release_ms / 1000:g}"
    return f"| `{fault.name}` | {fault.words} | {blocks} | {times} | {latch} |"


def command_row(name, arguments, _, words):
    usage = f"{name} {arguments}".strip().replace("|", "\\|")
    return f"| `{usage}` | {words} |"


def setting_row(setting):
    choices = ": " + ", ".join(setting.choices) if setting.choices else ""
    return f"| `{setting.name}` | {setting.words}{choices} |"


@pytest.mark.parametrize(
    ("page", "rows"),
    [
        ("protection.md", [fault_row(fault) for fault in FAULTS]),
        ("console.md", [command_row(*command) for command in COMMANDS]),
        ("console.md", [setting_row(setting) for setting in SETTINGS]),
    ],
)
def test_a_reference_table_is_the_firmwares(page, rows):
    assert "\n".join(rows) in (ROOT / "docs" / page).read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_to_a_file(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text()):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_to_a_section_finds_its_heading(page):
    for target, section in re.findall(r"\]\((?!https?:)([^)#\s]*)#([^)]+)\)", page.read_text()):
        headings = re.findall(r"^#+ (.+)", (page.parent / (target or page.name)).read_text(), re.MULTILINE)
        assert section in [re.sub(r"[^\w -]", "", words.lower()).replace(" ", "-") for words in headings]


def test_the_table_of_commands_has_the_words_of_the_help():
    page = (ROOT / "docs" / "commands.md").read_text()
    for command in build_app().registered_commands:
        assert f"| `ubms {command.name}` | {command.callback.__doc__.partition('.')[0]} |" in page


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in ROOT.glob("docs/*.md") if f"(docs/{page.name})" not in readme] == []


def test_every_test_that_the_safety_page_cites_exists():
    sources = "".join(path.read_text() for path in ROOT.glob("tests/**/test_*.py"))
    cited = re.findall(r"`(test_\w+)`", (ROOT / "docs" / "safety.md").read_text())
    assert len(cited) > 15 and [name for name in cited if f"def {name}(" not in sources] == []
