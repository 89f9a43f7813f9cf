"""`ubms sim`"""

import json
import sys
import tomllib
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import typer

from ubms_host.cli.options import OverwriteOption
from ubms_host.cli.progress import progress
from ubms_host.errors import BadInput
from ubms_host.output_files import check_new, replacing
from ubms_host.wording import printable


def sim(
    scenario: Annotated[
        str | None,
        typer.Argument(
            metavar="SCENARIO", help="A shipped scenario, or a scenario file. Leave it out to list them."
        ),
    ] = None,
    record: Annotated[
        Path | None, typer.Option(metavar="OUT.ubms", help="Save a recording, for `ubms replay`.")
    ] = None,
    overwrite: OverwriteOption = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
    serve: Annotated[
        bool, typer.Option("--serve", help="Run in real time behind a serial port that acts as a board.")
    ] = False,
    speed: Annotated[
        float | None,
        typer.Option(
            min=0.01, max=1000, metavar="FACTOR", help="With --serve: simulated seconds in each real one."
        ),
    ] = None,
    runtime: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="direct (the core alone), or the whole firmware on cpython, unix or pico."
        ),
    ] = None,
    law: Annotated[
        str | None, typer.Option(metavar="NAME", help="The equalizers' law: flow, pi, consensus or off.")
    ] = None,
    mode: Annotated[
        str | None, typer.Option(metavar="NAME", help="The bleeders' mode: charge, voltage or off.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="Draw other cells and other noise.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="KEY=VALUE",
            help="Change the scenario or its board, as in cells.ambient_c=5 or passive.bleed_ohm=10.",
        ),
    ] = None,
) -> None:
    """Run the firmware on a simulated pack."""
    from ubms_host.config.files import read_toml
    from ubms_host.sim.scenario import find_scenario

    if scenario is None:
        _list(as_json)
        return
    shorthands = {"runtime": runtime, "flyback.law": law, "passive.mode": mode, "seed": seed}
    changes = dict(map(_setting, settings or []))
    changes |= {key: value for key, value in shorthands.items() if value is not None}

    path = find_scenario(scenario)
    if "converter" in read_toml(path):
        if changes or record or serve or speed:
            raise BadInput(f"{scenario}: a converter's scenario takes only --json. Change a copy of {path}.")
        _run_converter(path, as_json)
    elif serve:
        if record or as_json:
            raise BadInput("--serve takes no --record or --json. To record, run `ubms log` on its port.")
        _serve(scenario, changes, speed or 1)
    elif speed:
        raise BadInput("--speed is for --serve. Without that, a scenario runs as fast as it can.")
    else:
        _run(scenario, changes, record, overwrite, as_json)


def _list(as_json: bool) -> None:
    from ubms_host.config.files import read_toml
    from ubms_host.sim.scenario import SHIPPED

    described = {name: read_toml(path).get("description", "") for name, path in SHIPPED.items()}
    lines = [f"{name:<19}{words}" for name, words in described.items()]
    _show([json.dumps(described, indent=2)] if as_json else lines)


def _run(scenario: str, changes: dict[str, Any], record: Path | None, overwrite: bool, as_json: bool) -> None:
    from ubms_host.sim import account
    from ubms_host.sim.run import simulate
    from ubms_host.sim.scenario import load_scenario

    loaded = load_scenario(scenario, changes)
    with ExitStack() as stack:
        write = None
        if record:
            check_new(record, overwrite)
            write = stack.enter_context(stack.enter_context(replacing(record)).open("wb")).write
        result = simulate(loaded, write, stack.enter_context(progress("Simulating")))
    _show([json.dumps(result.as_json(), indent=2)] if as_json else account.lines(result))
    if record and not as_json:
        _show(["", f"Wrote {record}. To see it as charts, give it to `ubms replay` with --report."])


def _run_converter(path: Path, as_json: bool) -> None:
    from ubms_host.sim.converter import run_scenario

    with progress("Simulating") as show:
        result = run_scenario(path, show)
    _show([json.dumps(result.as_json(), indent=2)] if as_json else result.lines())


def _serve(scenario: str, changes: dict[str, Any], speed: float) -> None:
    from ubms_host.sim.scenario import load_scenario
    from ubms_host.sim.serving import serve

    def announce(port: str) -> None:
        print(f"A simulated board is on {port}. Ctrl-C ends it. In another terminal, try:")
        print(f"  ubms monitor --port {port}", flush=True)

    try:
        serve(load_scenario(scenario, changes, real_time=True), speed, announce)
    except KeyboardInterrupt:
        print("\nThe simulated board is gone.")


def _setting(text: str) -> tuple[str, Any]:
    """A value is read as TOML where it can be, and else as text."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not (key and equals and value):
        raise BadInput(f"--set {text}: write KEY=VALUE, such as cells.ambient_c=5.")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value


def _show(lines: Iterable[str]) -> None:
    """A file's control characters do not reach the terminal, and no terminal is too old for the rest."""
    text = printable("\n".join(lines))
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))
