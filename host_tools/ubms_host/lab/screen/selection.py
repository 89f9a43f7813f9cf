"""One run of `ubms screen`: each cell's grade, the picks, and their modules."""

from dataclasses import dataclass

import numpy as np

from ubms_host.errors import BadInput
from ubms_host.lab.screen import fuzzy
from ubms_host.lab.screen.batch import Array, Batch
from ubms_host.lab.screen.dealing import deal
from ubms_host.lab.screen.tightest import spread, tightest


@dataclass(frozen=True)
class Selection:
    batch: Batch
    method: str
    groups: list[int]  # of each edge
    grades: list[fuzzy.Grade]
    module_of: dict[int, int]  # each pick's row in the batch -> its module, from 1


def select(batch: Batch, count: int, modules: int = 1, method: str = "tightest") -> Selection:
    if count % modules:
        raise BadInput(f"{count} cells do not make {modules} equal modules. Change --pick or --modules.")
    if count > len(batch.names):
        aside = [f"{name!r} ({why})" for name, why in list(batch.set_aside.items())[:2]]
        raise BadInput(
            f"--pick {count} is more than the {len(batch.names)} usable cells. Pick fewer, or test more."
            + f" Set aside: {len(batch.set_aside)}, such as {' and '.join(aside)}." * bool(aside)
        )
    groups = fuzzy.group_of_edges(batch.currents_a)
    grades = fuzzy.grades(batch.mohm, groups)
    picks = sorted(fuzzy.in_order(grades)[:count]) if method == "fuzzy" else tightest(_traits(batch), count)
    evened = [batch.mohm.mean(axis=1), *([] if batch.capacity_ah is None else [batch.capacity_ah])]
    homes = deal(np.column_stack(evened)[picks], modules) if modules > 1 else [0] * count
    return Selection(
        batch, method, groups, grades, {cell: home + 1 for cell, home in zip(picks, homes, strict=True)}
    )


def _traits(batch: Batch) -> Array:
    """The resistances; and the capacity, scaled to weigh as much over the whole batch as they all do."""
    if batch.capacity_ah is None or np.ptp(batch.capacity_ah) < 1e-9:
        return batch.mohm
    weight = max(spread(batch.mohm), 1e-6) * batch.mohm.shape[1] / batch.capacity_ah.std()
    return np.column_stack([batch.mohm, weight * batch.capacity_ah])
