"""A solution as a profile, and a profile as TOML that a person can read."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import tomli_w

from ubms_host.config.profile import RESISTANCES, Isotherm, Model, Profile
from ubms_host.lab.fit.regression import HYSTERESIS, SHIFT, SOC_NODES, Solution
from ubms_host.lab.fit.survey import Floats

HEAD = "# A ubms cell profile, written by `ubms fit`. docs/cell-profiles.md explains each key.\n"
WIDTH = 110


def model_of(solution: Solution, error_v: Floats, capacity_ah: float) -> Model:
    grid, shape = solution.grid, solution.shape
    isotherms = [
        Isotherm.model_validate(
            {
                "celsius": float(celsius),
                "measured": bool(grid.measured[k]),
                **{
                    key: _figures(solution.terms[term, k] * 1000 / capacity_ah, 0.01 / capacity_ah)
                    for term, key in enumerate(RESISTANCES)
                },
                "shift_mv": _figures(solution.terms[SHIFT, k] * 1000, 0.1),
                "hysteresis_mv": _figures(solution.terms[HYSTERESIS, k] * 1000, 0.1),
                "error_mv": _figures(error_v[k] * 1000, 0.1),
            }
        )
        for k, celsius in enumerate(grid.celsius)
    ]
    return Model.model_validate(
        {
            "time_constants_s": [round(seconds, 1) for seconds in shape.time_constants_s],
            "knee_c": round(shape.knee_c, 2),
            "hysteresis_width_pct": round(100 * shape.hysteresis_width, 1),
            "ocv_v": _figures(np.clip(solution.ocv_v, 0.5, 5), 0.0001),
            "soc_pct": [round(100 * soc) for soc in SOC_NODES],
            "at": isotherms,
        }
    )


def _figures(values: Floats, resolution: float) -> list[float]:
    digits = -int(np.floor(np.log10(resolution) + 0.5))
    return [round(float(value), digits) + 0.0 for value in values]


def to_toml(profile: Profile) -> str:
    values = profile.model_dump(mode="json")
    isotherms = values["model"].pop("at")
    tables = [(f"[{name}]", values.pop(name)) for name in ("ratings", "noise", "model")]
    tables += [("[[model.at]]", isotherm) for isotherm in isotherms]
    return HEAD + _entries(values) + "".join(f"\n{head}\n{_entries(table)}" for head, table in tables)


def _entries(table: Mapping[str, Any]) -> str:
    """As tomli-w writes them, except that numbers fill their lines."""
    lines = []
    for key, value in table.items():
        if isinstance(value, list) and value and not isinstance(value[0], str):
            lines.append(textwrap.fill(f"{key} = {value}", WIDTH, subsequent_indent="    ") + "\n")
        else:
            lines.append(tomli_w.dumps({key: value}))
    return "".join(lines)
