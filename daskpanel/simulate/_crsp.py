"""Simulated files in the layout of CRSP and MFLINKS exports."""

from pathlib import Path

import numpy as np
import pandas as pd

from daskpanel._public import public
from daskpanel.engine._storage import PathLike, explained
from daskpanel.results._export import write_table
from daskpanel.simulate._funds import fund_panel
from daskpanel.simulate._monte_carlo import Seed, as_generator


@public
def crsp_exports(folder: PathLike, *, funds: int = 80, months: int = 96, seed: Seed = 0) -> dict[str, Path]:
    """Write simulated CSV files, with missing codes, overlapping fee intervals, and some bond and index funds.

    Returns:
        Their paths, under the names of the arguments of `funds.read_crsp`.

    Example:
        >>> list(dp.simulate.crsp_exports("exports", funds=30))
    """
    random = as_generator(seed)
    panel = fund_panel(funds=funds, months=months, unbalanced=True, seed=random)
    owner = np.repeat(np.arange(funds), random.integers(1, 4, funds))
    ids, ends = 1001 + np.arange(len(owner)), panel.get_index("time") + pd.offsets.MonthEnd()
    expense, kind = (
        random.uniform(0.004, 0.02, len(owner)).round(4),
        random.choice(3, funds, p=[0.8, 0.1, 0.1])[owner],
    )
    ret = panel["ret"].to_numpy()[owner] / 100 - expense[:, None] / 12
    tna = panel["tna"].to_numpy()[owner] * random.uniform(0.05, 0.5, (len(owner), 1))
    units, periods = np.nonzero(np.isfinite(tna))
    monthly = pd.DataFrame(
        {
            "crsp_fundno": ids[units],
            "caldt": ends[periods].strftime("%Y%m%d"),
            "mret": ret[units, periods].round(6),
            "mtna": tna[units, periods].round(1),
        }
    )
    monthly["mret"] = monthly["mret"].astype(object).mask(monthly["crsp_fundno"].diff() != 0, "R")
    monthly.loc[random.random(len(monthly)) < 0.005, "mtna"] = -99
    first, middle, last = ends[[0, len(ends) // 2, -1]].strftime("%Y%m%d")
    by_class = pd.DataFrame({"crsp_fundno": ids})
    offered = ends[np.isfinite(tna).argmax(axis=1)] - pd.to_timedelta(
        random.integers(0, 3000, funds)[owner], "D"
    )
    tables = {
        "monthly": monthly,
        "fees": pd.concat(
            by_class.assign(
                begdt=begin,
                enddt=end,
                exp_ratio=expense,
                turn_ratio=random.uniform(0.1, 1.5, funds).round(2)[owner],
            )
            for begin, end in (("19600101", middle), (middle, last))
        ),
        "styles": by_class.assign(begdt=first, enddt=last, crsp_obj_cd=np.where(kind == 1, "ICQH", "EDYG")),
        "header": by_class.assign(
            fund_name=[
                f"Simulated {('Growth', 'Bond', 'Index')[k]} Fund S{fund}"
                for k, fund in zip(kind, owner, strict=True)
            ],
            mgmt_name=[f"Simulated Family {fund // 6}" for fund in owner],
            first_offer_dt=offered.strftime("%Y%m%d"),
            et_flag=np.where((kind == 2) & (owner % 4 == 1), "F", ""),
            index_fund_flag=np.where((kind == 2) & (owner % 2 == 0), "D", ""),
        ),
        "holdings": by_class.assign(
            caldt=last, per_com=np.where(kind == 1, 2, random.uniform(78, 99, funds).round(1)[owner])
        ),
        "links": by_class.assign(wficn=100_001 + owner),
    }
    with explained(f"make the folder {folder}"):
        Path(folder).mkdir(parents=True, exist_ok=True)
    paths = {name: Path(folder, f"simulated_{name}.csv") for name in tables}
    for name, table in tables.items():
        write_table(table, paths[name])
    return paths
