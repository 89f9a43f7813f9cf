"""The one reader of tables from cyclers and other battery-management systems. See docs/tables.md."""

from ubms_host.replay.table.choices import COLUMNS_HELP
from ubms_host.replay.table.reader import Row, Table, open_table

__all__ = ["COLUMNS_HELP", "Row", "Table", "open_table"]
