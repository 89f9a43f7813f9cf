"""The `[limits]` table of a board file. Whatever it leaves out follows from the cell's ratings."""

from pydantic import Field

from ubms.sample import MAX_CURRENT_MA
from ubms_host.config.files import Section, Tables
from ubms_host.config.ratings import Celsius, Ratings, Volts
from ubms_host.config.units import to_100uv, to_dk, to_milli

WORKING_SHARE = 0.9  # of the trip current
_MOST_A = MAX_CURRENT_MA / 1000 / 1.1  # a trip must be within what can be measured


class Limits(Section):
    """The keys are the console's settings, whose rules judge them once they are compiled."""

    over_v: Volts | None = None
    full_v: Volts | None = None
    floor_v: Volts | None = None
    empty_v: Volts | None = None
    under_v: Volts | None = None
    spread_v: float = Field(default=0.5, gt=0, le=5)
    charge_a: float | None = Field(default=None, gt=0, le=_MOST_A)
    charge_trip_a: float | None = Field(default=None, gt=0, le=_MOST_A)
    discharge_a: float | None = Field(default=None, gt=0, le=_MOST_A)
    discharge_trip_a: float | None = Field(default=None, gt=0, le=_MOST_A)
    charge_min_c: Celsius | None = None
    charge_max_c: Celsius | None = None
    discharge_min_c: Celsius | None = None
    discharge_max_c: Celsius | None = None
    falling_mv: float = Field(default=10, ge=2, le=500)  # a low cell that falls this far at rest is named

    def tables(self, ratings: Ratings) -> Tables:
        tables: Tables = {
            "rating.deep_discharge_100uv": to_100uv(ratings.deep_discharge_v),
            "rating.min_100uv": to_100uv(ratings.min_v),
            "rating.max_100uv": to_100uv(ratings.max_v),
            "rating.least_spread_100uv": to_100uv(0.1),
            "rating.most_spread_100uv": to_100uv(2.0),
            "rating.least_ma": 1,
            "limit.over_100uv": to_100uv(self.over_v or ratings.max_v),
            "limit.full_100uv": to_100uv(self.full_v or ratings.full_v),
            "limit.floor_100uv": to_100uv(self.floor_v or ratings.floor_v),
            "limit.empty_100uv": to_100uv(self.empty_v or ratings.empty_v),
            "limit.under_100uv": to_100uv(self.under_v or ratings.min_v),
            "limit.spread_100uv": to_100uv(self.spread_v),
            "limit.falling_100uv": to_100uv(self.falling_mv / 1000),
        }
        for way in ("charge", "discharge"):
            rated_a = min(getattr(ratings, f"max_{way}_a"), _MOST_A)
            working_a, trip_a = getattr(self, f"{way}_a"), getattr(self, f"{way}_trip_a")
            trip_a = trip_a or min(rated_a, working_a / WORKING_SHARE if working_a else rated_a)
            tables[f"rating.{way}_ma"] = to_milli(rated_a)
            tables[f"limit.{way}_trip_ma"] = to_milli(trip_a)
            tables[f"limit.{way}_ma"] = to_milli(working_a or trip_a * WORKING_SHARE)
            for end in ("min", "max"):
                rated_c, given_c = getattr(ratings, f"{way}_{end}_c"), getattr(self, f"{way}_{end}_c")
                tables[f"rating.{way}_{end}_dk"] = to_dk(rated_c)
                tables[f"limit.{way}_{end}_dk"] = to_dk(rated_c if given_c is None else given_c)
        return tables
