"""The estimator's accuracy on the simulated pack, and on measured cycles where their folder is found."""

import os
from pathlib import Path
from statistics import fmean

from tests.estimation import measured, studies
from tests.estimation.rig import A123, HG2


def simulated() -> dict[str, float]:
    figures = {"soc_30_days_worst_pct": studies.partial_cycles(30)}
    for name, profile in (("nmc", HG2), ("lfp", A123)):
        rig = studies.deep_cycles(profile)
        found = rig.estimator.capacity_mah[1] / 1000 / rig.pack.state.capacity_ah[1]
        draws = [
            draw for case in ((1, 25), (1.6, 25), (1.3, 12)) for draw in studies.limit_draws(profile, *case)
        ]
        figures |= {
            f"capacity_{name}_error_pct": 100 * abs(found - 1),
            f"limit_{name}_beyond_mv": 1000 * max(draw.beyond_v for draw in draws),
            f"limit_{name}_least_share_pct": 100
            * min(draw.share for draw in draws if draw.share is not None),
        }
    return figures


def on_measured_cycles(data: Path) -> dict[str, float]:
    figures = {}
    for case, (cell, names) in measured.CASES.items():
        scores = []
        for trial in ("true",) if "charge" in case else measured.TRIALS:
            scores += (found := measured.scores(data, cell, names, trial))
            figures[f"soc_{case}_{trial}_rmse_pct"] = fmean(score.rmse for score in found)
            figures[f"soc_{case}_{trial}_worst_pct"] = max(score.worst for score in found)
        figures[f"soc_{case}_within_3_sigma_pct"] = 100 * min(score.within_3_sigma for score in scores)
        figures[f"soc_{case}_most_sigma_pct"] = max(score.most_sigma for score in scores)
    names = measured.CASES["hg2_25c"][1]
    figures["voltage_hg2_25c_rms_mv"] = fmean(measured.open_loop_mv(data, HG2, name) for name in names)
    figures["resistance_pulse_test_mohm"] = measured.pulse_mohm(data)
    for name, tick_ms in (*((name, 1000) for name in names), ("us06-10hz_25C", 100)):
        key = name.removesuffix("_25C").replace("-", "_")
        figures[f"resistance_{key}_mohm"] = measured.learned_mohm(data, name, tick_ms)
    return figures


def measure() -> dict[str, float]:
    data = Path(os.environ.get("UBMS_DATA", Path(__file__).parents[2] / "shared" / "data"))
    figures = simulated() | (on_measured_cycles(data) if data.is_dir() else {})
    return {key: round(value, 2) for key, value in figures.items()}


if __name__ == "__main__":
    for key, value in measure().items():
        print(f"{key:40} {value:8.2f}")
