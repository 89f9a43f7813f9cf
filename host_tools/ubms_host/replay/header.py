"""A recording's header, which says what each record holds. A board has it in a file, to spare its RAM."""

import json
from array import array
from io import BytesIO

from ubms import VERSION, core
from ubms.core import events, snapshot
from ubms.core.faults import FAULTS
from ubms.core.settings import SETTINGS
from ubms.link.recorder import FORMAT, Recorder, tick_fields
from ubms.sample import Sample


def layout(fields: "snapshot.Fields") -> list[tuple[str, str, int]]:
    """Each field's name, type code and count, in the order packed; an integer's count is 0."""
    values = [(label, getattr(part, key)) for label, part, key in fields]
    return [(label, "i", 0) for label, value in values if isinstance(value, int)] + [
        (label, value.typecode if isinstance(value, array) else "B", len(value))
        for label, value in values
        if not isinstance(value, int) and len(value)
    ]


def header(state: core.State) -> bytes:
    sample = Sample(state.config["cells"], state.config["sensors"])
    described = {
        "format": FORMAT,
        "firmware": VERSION,
        "core": core.VERSION,
        "tick": layout(tick_fields(sample, state)),
        "state": layout(snapshot.walk(state)),
        "event": events.FIELDS,
        "event_kinds": events.KINDS,
        "faults": [(fault.name, fault.place, fault.unit) for fault in FAULTS],
        "settings": [setting.name for setting in SETTINGS],
    }
    return json.dumps(described, separators=(",", ":")).encode()


def recorder_for(state: core.State, sample: Sample, config_blob: bytes) -> Recorder:
    """The firmware's recorder, where there is no board to hold its files."""
    return Recorder(state, sample, BytesIO(header(state)), BytesIO(config_blob))
