"""How much the FDIC model's proxy price moves the answer, on real call reports, where both models can be fitted.

DASKPANEL_DATA must name the data's folder.
"""

import os
import warnings
from pathlib import Path

import daskpanel as dp

warnings.simplefilter("ignore", dp.PanelWarning)
source = Path(os.environ["DASKPANEL_DATA"], "banks", "ffiec_call_2011q2_2020q3.parquet")
reports = dp.read(source, unit="IDRSSD", time="date")
banks = dp.banks.from_call_reports(reports)
flows = dp.banks.annualize(reports, ["RIAD4073", "RIAD4079", "RIAD4093"])
interest, overhead = flows["RIAD4073"], flows["RIAD4093"]
banks = banks.assign(
    all_cost=interest + overhead,
    noninterest_income=flows["RIAD4079"].assign_attrs(log_offset=1),
    price_liabilities=interest / (banks["assets"] - banks["equity"]),
    price_overhead=overhead / banks["assets"],
)
same_rows = {"where": "price_overhead > 0 and noninterest_income >= 0", "components": 6, "neighbors": 1500}
model = dp.banks.cost_function(banks, **dp.banks.CALL_REPORT_MODEL, **same_rows)
fdic = {**dp.banks.FDIC_MODEL, "cost": "all_cost", "prices": ["price_liabilities", "price_overhead"]}
others = {
    "FDIC model": fdic,
    "FDIC model, all": fdic | {"components": None},
    # Only the proxy differs from the FDIC model: pay per employee takes its place.
    "FDIC model with the wage": fdic | {"prices": ["price_liabilities", "price_labor"]},
    "FDIC model with the wage, all": fdic
    | {"prices": ["price_liabilities", "price_labor"], "components": None},
}
print(model.summary())
print(model.robustness(["2011Q4", "2019Q4"], specifications=others, reps=None).summary())
