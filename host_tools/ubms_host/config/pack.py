"""The `[pack]` table of a board file: which cells, and how many."""

from typing import Self

from pydantic import Field, model_validator

from ubms.sample import MAX_CELLS
from ubms_host.config.files import Section


class Pack(Section):
    cell: str  # a shipped profile's name, or a file beside the board file
    modules: int = Field(default=1, ge=1)
    cells_per_module: int = Field(ge=1)
    parallel: int = Field(default=1, ge=1, le=1000)
    capacity_ah: float | None = Field(default=None, gt=0)  # of one cell, where it is not the profile's
    cell_names: tuple[str, ...] = ()

    @property
    def cells(self) -> int:
        return self.modules * self.cells_per_module

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.cells > MAX_CELLS:
            raise ValueError(
                f"{self.cells} cells are too many. Lower modules or cells_per_module to {MAX_CELLS} in all"
            )
        if self.cell_names and len(self.cell_names) != self.cells:
            raise ValueError(
                f"cell_names has {len(self.cell_names)} names. Give one for each of the {self.cells} cells"
            )
        return self
