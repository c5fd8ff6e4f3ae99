"""The data arguments that the per-unit estimators share, checked and tied to a panel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError, counted, listing, warn
from daskpanel.engine._blocks import Block
from daskpanel.engine._packed import Packed
from daskpanel.estimators._linear import Floats
from daskpanel.estimators._tiling import Tile, Tiling
from daskpanel.kernels._unit_fits import CLASSICAL, NO_ROWS, unit_fits
from daskpanel.panel._checks import require_dataset
from daskpanel.panel._magnitudes import FACTOR_NAME
from daskpanel.terms._evaluate import Binding, bind
from daskpanel.terms._evaluator import Evaluator
from daskpanel.terms._language import Term, refuse_repeats
from daskpanel.terms._returns import measure_returns, return_mismatches
from daskpanel.terms._sample import Sample, Windows

# Each result's type, and its value in a window without rows.
RESULTS: dict[str, tuple[type, Any]] = {
    **dict.fromkeys(("estimate", "std_error", "vif", "r_squared"), (np.float64, None)),
    "n_rows": (np.int32, 0),
    "status_code": (np.int8, NO_ROWS),
}
BY_TERM = ("estimate", "std_error", "vif")


@dataclass(frozen=True)
class UnitModel:
    """What a task needs to regress each unit's y on an intercept and x. `terms` are x and then y."""

    evaluator: Evaluator
    labels: tuple[str, ...]
    terms: tuple[Term, ...]
    min_periods: int
    windows: Windows

    @property
    def names(self) -> list[str]:
        """The coefficients."""
        return ["intercept", *self.labels[:-1]]

    def sample(self, block: Block) -> Sample:
        terms = dict(zip(self.labels, self.terms, strict=True))
        return Sample(self.evaluator, block, {self.labels[-1]: self.terms[-1]} | terms)

    def fit(self, sample: Sample, kind: int = CLASSICAL, lags: int = 0) -> dict[str, Packed]:
        """The `RESULTS` of `kernels.unit_fits`, over units and the windows in which they have rows."""

        def fill(tile: Tile, number: int, out: Floats) -> None:
            unit_fits(tile.values, number, tile.starts, tile.width, self.min_periods, kind, lags, out)

        tiling, size = Tiling(sample, self.windows, gap=lags), len(self.labels)
        found = tiling.by_spell(self.labels, [size if name in BY_TERM else 1 for name in RESULTS], fill)
        return {
            name: Packed(
                tiling.spells,
                (values if name in BY_TERM else values[:, 0]).astype(dtype, copy=False),
                None,
                blank,
            )
            for (name, (dtype, blank)), values in zip(RESULTS.items(), found, strict=True)
        }

    def whole_fit(self, sample: Sample) -> dict[str, NDArray[Any]]:
        """The same by unit, for the whole sample."""
        return {name: values.dense()[:, 0] for name, values in self.fit(sample).items()}

    def audit(self, sample: Sample) -> dict[str, Any]:
        """The block's share of the account of the sample."""
        factors = {
            label: term
            for label, term in zip(self.labels[:-1], self.terms, strict=False)
            if FACTOR_NAME.fullmatch(label)
        }
        return sample.account(self.windows, self.min_periods) | {
            "magnitudes": measure_returns(self.evaluator, sample.block, self.terms[-1], factors)
        }

    def about(self, audit: Mapping[str, Any]) -> dict[str, Any]:
        """What every summary needs, from the merged audits. Warns of percent beside decimals."""
        if self.evaluator.where and not audit["rows"]:
            reasons = "; ".join(
                f"{count:,} where {reason}" for reason, count in audit["left_out"].items() if count
            )
            raise PanelError(f"the model has no usable rows: {reasons}")
        notes = return_mismatches(self.labels[-1], audit["magnitudes"])
        for note in notes:
            warn(note)
        return {
            "y": self.labels[-1],
            "where": self.evaluator.where and self.evaluator.where.text,
            "min_periods": self.min_periods,
            "rows_used": audit["rows"],
            "rows_left_out": {reason: count for reason, count in audit["left_out"].items() if count},
            "notes": notes,
        }


def short_histories(rows: NDArray[np.int64], units: NDArray[Any], coefficients: int) -> list[str]:
    """Warn of fitted units that are too short for normal inference, and return the same as notes.

    At the limit, a test of nominal size 5% that ignores the lost degrees of freedom has a size of about 8%.
    """
    least = max(20, 6 * coefficients)
    if not (short := units[rows < least]).size:
        return []
    caution = (
        f"There are fewer than {least} rows in {counted(len(short), 'unit')} ({listing(short)}). "
        f"Their tests reject too often, and their intervals are too narrow; min_periods={least} leaves them out."
    )
    warn(caution)
    return [caution]


def with_units(panel: xr.Dataset) -> xr.Dataset:
    """Series over time alone, such as one unit selected from a panel, are a panel of one unit."""
    panel = require_dataset(panel, needs=("time",))
    if set(panel.dims) != {"time"} or ("unit" in panel and panel["unit"].ndim):
        return require_dataset(panel)
    return panel.assign_coords(unit=[panel["unit"].item() if "unit" in panel else 0])


def specify(
    panel: xr.Dataset,
    y: str,
    x: Sequence[str],
    min_periods: int | None,
    *,
    window: int | None = None,
    step: int = 1,
    expanding: bool = False,
    others: Sequence[str] = (),
    where: str | None = None,
) -> tuple[UnitModel, Binding]:
    """`others` are further terms, which follow x and y in the binding."""
    labels = (*x, y)
    refuse_repeats([*labels, "intercept"])
    bound = bind(panel, [*labels, *others], where=where)
    if "time" not in bound.evaluator.spans(bound.terms[len(x)]):
        raise PanelError(f"y ({y!r}) must vary over periods")
    periods = bound.evaluator.periods
    width = periods if window is None else window
    span = f"the panel's {periods} periods" if window is None else f"window={window}"
    least = len(labels) + 1 if min_periods is None else min_periods
    if width > periods:
        raise PanelError(f"window={width} is longer than the panel's {periods} periods")
    if width < (len(labels) + 1 if min_periods is None else len(labels)):
        raise PanelError(f"{len(labels)} coefficients and their errors need more than {span}")
    if least > width:
        raise PanelError(f"min_periods={least} is more than {span}")
    windows = Windows.over(periods, width, step, max(least, len(labels)) if expanding else None)
    terms = bound.terms[: len(labels)]
    return UnitModel(bound.evaluator, labels, terms, max(least, len(labels)), windows), bound
