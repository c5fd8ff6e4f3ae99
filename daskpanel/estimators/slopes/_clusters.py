"""Which scores may be correlated: those of a unit or a cluster of units, and those of nearby periods."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from daskpanel._errors import PanelError, counted, listing
from daskpanel._options import check_lags
from daskpanel.engine._blocks import Block, reduce_blocks
from daskpanel.engine._cells import Ints
from daskpanel.estimators._bands import Bands
from daskpanel.estimators._linear import Floats
from daskpanel.panel._units import random_keys, unit_labels
from daskpanel.terms._evaluate import bind
from daskpanel.terms._evaluator import Evaluator
from daskpanel.terms._language import Term, Terms, term_list


@dataclass(frozen=True)
class Clustering:
    """`across` is "unit", a variable, or None. For a variable, `codes` takes a unit's key to its cluster's."""

    across: str | None = "unit"
    time: bool = False
    lags: int = 0
    codes: Ints | None = None
    count: int = 0
    cautions: tuple[str, ...] = ()

    @property
    def plain(self) -> bool:
        return self.across == "unit" and not self.time

    def keys(self, units: Ints) -> Ints:
        """The keys to the random streams, from the units' own."""
        return units if self.codes is None else self.codes[units]

    def sums(self, statistics: Bands, units: Ints) -> Floats:
        """By (window, statistic, cluster), for a block with these keys. Empty unless the clusters are a variable's."""
        sums = np.zeros((statistics.windows, statistics.size, self.count))
        for band in statistics.parts if self.count else ():
            codes = self.keys(units[band.units])
            order = np.argsort(codes, kind="stable")
            present, starts = np.unique(codes[order], return_index=True)
            sums[band.windows, :, present] += np.add.reduceat(band.values[..., order], starts, axis=-1)
        return sums

    def describe(self, units: int, periods: int) -> str:
        if self.plain:
            return "clustered by unit"
        ways = [f"{self.across} ({self.count or units:,})"] * bool(self.across)
        ways += [f"time ({periods:,})"] * self.time
        return f"clustered by {' and '.join(ways)}" + f", {counted(self.lags, 'lag')}" * bool(self.lags)


def choose_clusters(panel: xr.Dataset, cluster: Terms, lags: int | None, width: int) -> Clustering:
    names = list(dict.fromkeys(term_list("cluster", cluster)))
    others = [name for name in names if name != "time"]
    if not names or len(others) > 1:
        raise PanelError(
            "cluster takes 'unit' or one variable, 'time', or one of each; "
            f"not {listing(map(repr, names)) or 'nothing'}"
        )
    time = "time" in names
    if lags and not time:
        raise PanelError("lags applies to errors by time; give cluster=['unit', 'time']")
    check_lags(lags or 0, width)
    across = others[0] if others else None
    if across is None or across == "unit":
        return Clustering(across, time, lags or 0)
    return Clustering(across, time, lags or 0, *_variable_codes(panel, across))


def _variable_codes(panel: xr.Dataset, name: str) -> tuple[Ints, int, tuple[str, ...]]:
    """A unit's scores are correlated over its life, so it must lie in one cluster: that of its last label."""
    bound = bind(panel, [], [name])
    if "unit" not in bound.evaluator.spans(bound.terms[0]):
        raise PanelError(
            f"cluster={name!r} is the same for all units; for shocks that last several periods, "
            "give cluster=['unit', 'time'] with lags"
        )
    found = reduce_blocks("clusters", bound.blocks, partial(_last_labels, bound.evaluator, bound.terms[0]))
    keys, last = np.concatenate(found["keys"]), pd.Index(np.concatenate(found["labels"]))
    labels = np.unique(unit_labels(last.unique(), name))
    if len(labels) < 2:
        raise PanelError(f"cluster={name!r} has {counted(len(labels), 'value')}; errors need at least two")
    codes = np.full(bound.panel.sizes["unit"], -1)
    codes[keys] = random_keys(labels)[pd.Index(labels).get_indexer(last)]
    alone = np.flatnonzero(codes < 0)
    codes[alone] = len(labels) + np.arange(len(alone))
    cautions = [
        f"{name} {what} {counted(count, 'unit')}; each {rule}."
        for count, what, rule in (
            (found["movers"], "changes within", "is clustered by its last value"),
            (len(alone), "is missing in", "is a cluster of its own"),
        )
        if count
    ]
    return codes, len(labels) + len(alone), tuple(cautions)


def _last_labels(evaluator: Evaluator, term: Term, block: Block) -> dict[str, Any]:
    cells = evaluator.frame(block, [term])
    if "time" not in evaluator.spans(term):
        cells = cells.covering(cells.shape, cells.starts, cells.starts + 1)
    codes, labels = evaluator.labels(term, block, cells)
    cells, codes = cells.where(codes >= 0), codes[codes >= 0]
    labelled = np.flatnonzero(cells.by_unit)
    return {
        "keys": [block.keys[labelled]],
        "labels": [labels[codes[cells.bounds[labelled + 1] - 1]]],
        "movers": np.count_nonzero(cells.reduced(np.minimum, codes) != cells.reduced(np.maximum, codes)),
    }
