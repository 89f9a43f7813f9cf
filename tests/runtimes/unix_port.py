"""Running scripts and recorded kernel calls on MicroPython's unix port."""

import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from ubms_host.shipped import FIRMWARE_PACKAGE

_REPLAY = """
import json, sys
modules = {}
for line in open(sys.argv[1]):
    path, name, arguments, buffers = json.loads(line)
    if path not in modules:
        modules[path] = {"__name__": "kernels"}
        exec(open(path).read(), modules[path])
    buffers = [bytearray.fromhex(each) for each in buffers]
    result = modules[path][name](
        *[each if isinstance(each, int) else memoryview(buffers[each[0]])[each[1] :] for each in arguments]
    )
    print(json.dumps([result, [each.hex() for each in buffers]]))
"""


def require_unix_port():
    if not importlib.util.find_spec("micropython_unix"):
        pytest.skip("MicroPython's unix port is not packaged for this platform")


def run_micropython(script, *arguments):
    """Run a script that can import `ubms`. The port takes no argument longer than 255 bytes."""
    require_unix_port()
    return subprocess.run(
        [sys.executable, "-m", "micropython_unix", "-X", "heapsize=32M", "-c", script, *map(str, arguments)],
        env=os.environ | {"MICROPYPATH": f"{FIRMWARE_PACKAGE.parent}:.frozen"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=300,
    )


def replay(calls):
    """Give each call's result and buffers, as far as the port got, and what it said if it stopped."""
    with tempfile.TemporaryDirectory() as folder:
        listing = Path(folder, "calls.jsonl")
        with listing.open("w") as file:
            for call in calls:
                before = [each.hex() for each in call.before]
                print(json.dumps([str(call.path), call.function, call.arguments, before]), file=file)
        done = run_micropython(_REPLAY, listing)
    lines = done.stdout.splitlines()
    rows = [json.loads(line) for line in lines if line.startswith("[") and line.endswith("]]")]
    outcomes = [(result, [bytes.fromhex(each) for each in buffers]) for result, buffers in rows]
    return outcomes, "\n".join([f"exit status {done.returncode}", *lines[len(rows) :], done.stderr])
