"""The `ubms` command. A module of each command's name holds its arguments and messages, and no more."""

import importlib
import io
import sys

import typer

from ubms import VERSION
from ubms_host.errors import BadInput, MissingExtra, UbmsError

COMMANDS = ("flash", "selftest", "monitor", "log", "replay", "sim", "fit", "screen", "design")
LAB_PACKAGES = ("cvxpy", "networkx", "numpy", "openpyxl", "scipy")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"ubms {VERSION}")
        raise typer.Exit


def build_app() -> typer.Typer:
    app = typer.Typer(
        no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )

    @app.callback()
    def ubms(
        version: bool = typer.Option(False, "--version", callback=_show_version, help="Print the version."),
    ) -> None:
        """Flash, watch, record and replay a ubms battery-management board."""

    for name in COMMANDS:
        app.command(name)(getattr(importlib.import_module(f"ubms_host.cli.{name}"), name))
    return app


def main(arguments: list[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a user's names may be beyond the console's code page
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        build_app()(arguments, prog_name="ubms")
    except UbmsError as error:
        _fail(error)
    except ModuleNotFoundError as error:
        if error.name not in LAB_PACKAGES:
            raise
        _fail(MissingExtra(error.name, "lab"))
    except OSError as error:
        _fail(BadInput(f"{error.filename}: {error.strerror}." if error.filename else str(error)))


def _fail(error: UbmsError) -> None:
    print(f"ubms: {error}", file=sys.stderr)
    sys.exit(error.exit_status)
