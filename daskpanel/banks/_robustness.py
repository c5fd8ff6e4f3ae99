"""Several specifications of the cost function side by side."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from daskpanel.banks._elasticity import ELASTICITIES
from daskpanel.banks._expansion import CLASSES, ExpansionPath
from daskpanel.results._base import TableResult
from daskpanel.results._summary import Summary, Table, with_period_labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_KEYS = ("specification", "fixed_inputs", "time", "size_quartile")


def side_by_side(paths: Mapping[tuple[str, str], ExpansionPath]) -> "Robustness":
    """`paths` are by the specification's name and by what the fixed inputs do."""
    tables = []
    caveats: dict[str, None] = {}
    for (name, fixed), each in paths.items():
        banks = each.tidy().astype({"size_quartile": str})
        groups = pd.concat([banks.assign(size_quartile="all"), banks]).groupby(["time", "size_quartile"])
        table = groups[["estimate", *ELASTICITIES]].median().assign(banks=groups.size())
        for kind in CLASSES:
            table[kind] = groups["returns"].agg(lambda returns, kind=kind: (returns == kind).sum())
        labels = {"specification": name, "fixed_inputs": fixed, "neighbors": each._about["neighbors"]}
        tables.append(table.reset_index().assign(**labels))
        caveats |= dict.fromkeys(each._about["caveats"])
    table = pd.concat(tables, ignore_index=True)
    first = next(iter(paths.values()))._about
    about: dict[str, Any] = {
        name: first[name] for name in ("freq", "reps", "level", "seed", "step", "in_words")
    }
    return Robustness(
        table[[*_KEYS, *table.columns.drop(list(_KEYS))]], _KEYS, about | {"caveats": list(caveats)}
    )


@dataclass(frozen=True, eq=False, repr=False)
class Robustness(TableResult):
    """A row per specification, treatment of `fixed_inputs`, period and `size_quartile` ("1" to "4", and "all").

    `estimate`, `elasticity` and its limits are medians over the banks, so the limits are those of a typical
    bank. `increasing`, `constant` and `decreasing` count the banks with each kind of returns.
    """

    def summary(self) -> Summary:
        """The median elasticity of each specification, over all banks and by size quartile."""
        about, table = self._about, with_period_labels(self._table, self._about["freq"])
        keys = ["time", "specification", "fixed_inputs"]
        everyone = table[table["size_quartile"] == "all"].sort_values("time", kind="stable")
        columns = ["estimate", "elasticity"] + [*ELASTICITIES[1:], "increasing"] * bool(about.get("reps"))
        quartiles = table.pivot(index=keys, columns="size_quartile", values="elasticity").drop(columns="all")
        sizes = everyone[keys].join(quartiles.add_prefix("quartile "), on=keys)
        facts = {"First choice": about["in_words"]}
        if about.get("reps"):
            facts["Intervals"] = f"{100 * about['level']:g}%; the medians of the banks' own limits"
        tables = [
            Table(everyone[[*keys, "banks", *columns]].round(3), "The median measure and elasticity"),
            Table(sizes.round(3), "The median elasticity by size, from the smallest banks to the largest"),
        ]
        return Summary("Returns to scale under other choices", facts, tables, about["caveats"])

    def plot(self) -> "Figure":
        """Plot each specification's median elasticity by size quartile, a panel per period."""
        from daskpanel.banks._plots import plot_robustness

        return plot_robustness(with_period_labels(self._table, self._about["freq"]))
