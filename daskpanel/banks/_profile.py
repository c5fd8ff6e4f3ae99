"""One bank: its returns to scale over time, its cost against the fitted cost, and its peers."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from daskpanel.banks._design import Design, Periods
from daskpanel.banks._elasticity import ELASTICITIES, words_fact
from daskpanel.banks._expansion import path_table
from daskpanel.banks._inference import Bootstrap, bootstrap_facts, measure_about, measure_notes
from daskpanel.banks._names import find_bank, names_in
from daskpanel.estimators.local._model import LocalModel
from daskpanel.estimators.local._rows import joined
from daskpanel.panel._calendar import period_labels
from daskpanel.results._base import TableResult
from daskpanel.results._summary import Summary, Table, with_period_labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN_PERIODS = 12


def bank_profile(
    design: Design,
    model: LocalModel,
    bootstrap: Bootstrap,
    bank: Any,
    time: Periods,
    step: float,
    scale_fixed: bool,
    peers: int,
) -> "BankProfile":
    unit = find_bank(design.panel, bank)
    rows = design.rows_of(unit, time)
    last = int(rows.time[-1])
    others = design.rows_in(design.times[last])
    points, own = model.data.space.coordinates(design.x(others)), others.unit == unit
    distances = np.linalg.norm(points[~own] - points[own], axis=1)
    closest = np.argsort(distances, kind="stable")[:peers]
    near = others[~own][closest]

    both = joined(rows, near)
    subject = f"this bank in {period_labels(design.times[[last]], design.rows.freq)[0]}"
    told = both.keys == rows.keys[-1]
    table, words = path_table(design, model, bootstrap, both, step, scale_fixed, told, subject)
    table["fitted_cost"] = np.exp(model.without_own_unit(both)) * design.levels(both)[:, -1]
    table["excess_cost"] = table["cost"] / table["fitted_cost"] - 1
    names = names_in(design.panel, np.append(unit, near.unit), last)
    nearest = table[len(rows) :].reset_index(drop=True).assign(name=names[1:], distance=distances[closest])
    shown = ["unit", "name", "time", "distance", "size", "excess_cost", "estimate", *ELASTICITIES, "outside"]
    about = {"step": step, "bank": str(table["unit"].iloc[0]), "name": names[0], "in_words": words}
    return BankProfile(
        table[: len(rows)].copy(),
        ("unit", "time"),
        measure_about(design, model, bootstrap, scale_fixed) | about,
        nearest[shown],
    )


@dataclass(frozen=True, eq=False, repr=False)
class BankProfile(TableResult):
    """A row per period, with the columns of `ExpansionPath`. `fitted_cost` is what other banks spend at this
    bank's outputs and prices, from a fit without its own rows, and `excess_cost` is cost / fitted_cost - 1."""

    _peers: pd.DataFrame

    def peers(self) -> pd.DataFrame:
        """The nearest banks in the last period, by the `distance` that the fit itself uses."""
        return self._peers.copy()

    @property
    def _title(self) -> str:
        bank, name = self._about["bank"], self._about["name"]
        return f"{name} ({bank})" if name else f"Bank {bank}"

    def summary(self) -> Summary:
        """The elasticity and the cost in up to twelve periods, and the peers."""
        about, table = self._about, with_period_labels(self._table, self._about["freq"])
        last, outside = table.iloc[-1], int(table["outside"].sum())
        facts = words_fact(about) | {
            "Cost": f"In {last['time']} it is {abs(last['excess_cost']):.1%} "
            f"{'above' if last['excess_cost'] > 0 else 'below'} the cost fitted from other banks.",
            "Data": f"In {last['time']} it lies "
            + (
                "far outside the other banks' data, so these figures are extrapolated."
                if last["outside"]
                else "within the other banks' data."
            ),
        }
        chosen = np.unique(np.linspace(0, len(table) - 1, _SHOWN_PERIODS).round().astype(int))
        columns = ["time", "size", "cost", "fitted_cost", *ELASTICITIES, "returns", "outside"]
        peers = self._peers.drop(columns=["time", "estimate", "outside"])
        tables = [
            Table(_rounded(table.iloc[chosen][columns]), f"{len(chosen)} of its {len(table)} periods"),
            Table(
                _rounded(peers if peers["name"].any() else peers.drop(columns="name")),
                f"The nearest banks in {last['time']}",
            ),
        ]
        notes = measure_notes(about, outside, len(table), "periods")
        if flagged := int((table["status"] != "ok").sum()):
            notes.append(f"{flagged:,} rows have a status other than ok.")
        return Summary(self._title, facts | bootstrap_facts(about), tables[: 1 + (len(peers) > 0)], notes)

    def plot(self) -> "Figure":
        """Plot the elasticity with its interval, and cost beside fitted cost, over time."""
        from daskpanel.banks._plots import plot_profile

        return plot_profile(self._table, self._peers, self._title, self._about["level"])


def _rounded(table: pd.DataFrame) -> pd.DataFrame:
    """Large amounts in whole units, which are shown with their digits grouped, and ratios to three places."""
    amounts = [name for name in ("size", "cost", "fitted_cost") if name in table]
    whole = [name for name in amounts if table[name].between(100, 1e18).all()]
    ratios = dict.fromkeys(table.columns.difference(amounts), 3)
    return table.round(ratios | dict.fromkeys(whole, 0)).astype(dict.fromkeys(whole, "int64"))
