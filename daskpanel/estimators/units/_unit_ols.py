"""Least squares for each unit, on its whole history or on rolling windows."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from daskpanel._errors import PanelError
from daskpanel._options import check_lags, one_of, whole_number
from daskpanel._public import public
from daskpanel.engine._blocks import Block, Blocks, reduce_blocks
from daskpanel.engine._chunks import Held
from daskpanel.engine._grids import deferred_grid
from daskpanel.engine._packed import Packed
from daskpanel.engine._sizing import Sizing
from daskpanel.engine._storage import PathLike
from daskpanel.estimators.units._model import BY_TERM, RESULTS, UnitModel, specify, with_units
from daskpanel.estimators.units._unit_ols_result import UnitOlsResult, result_memory
from daskpanel.kernels import _unit_fits
from daskpanel.results._base import recorded
from daskpanel.results._units import STATUSES
from daskpanel.store._load import load
from daskpanel.store._save import ArrayWriter, StoreWriter, chunk_units
from daskpanel.store._staging import Destination
from daskpanel.terms._language import Terms, regressor_list
from daskpanel.terms._sample import Sample

_COVARIANCES = {
    "iid": _unit_fits.CLASSICAL,
    "HC0": _unit_fits.PLAIN,
    "HC1": _unit_fits.SCALED,
    "HC2": _unit_fits.HC2,
    "HC3": _unit_fits.HC3,
    "newey-west": _unit_fits.SCALED,
}
_DIMENSIONS = {name: ("unit", "time", "term")[: 2 + (name in BY_TERM)] for name in RESULTS}


@public
def unit_ols(
    panel: xr.Dataset,
    y: str,
    x: Terms = (),
    *,
    window: int | None = None,
    min_periods: int | None = None,
    step: int = 1,
    expanding: bool = False,
    vcov: str = "iid",
    lags: int | None = None,
    where: str | None = None,
    level: float = 0.95,
    store: PathLike | None = None,
    overwrite: bool = False,
) -> UnitOlsResult:
    """Regress each unit's y on an intercept and x. Tests and intervals use t(rows - coefficients).

    Args:
        window: Calendar periods in a rolling window; by default the whole sample.
        min_periods: The rows that a fit needs; by default one more than its coefficients.
        step: Periods between windows.
        expanding: Start at the panel's period number `min_periods`, with windows that grow until they are whole.
        vcov: "iid"; White's "HC0" to "HC3"; or "newey-west", which like HC1 is scaled by n/(n - k).
        lags: For "newey-west", in calendar periods; by default floor(4 (T/100)^(2/9)), with T the window or,
            without one, the unit's rows.
        where: A condition that selects rows once all terms are evaluated, such as "year(time) >= 2000".
        store: Stream the results to this Zarr store. Without it, results beyond `daskpanel.result-memory` go
            to a temporary one.
        overwrite: Replace an existing `store`.

    Example:
        >>> panel = dp.simulate.fund_panel(funds=100, months=36)
        >>> dp.unit_ols(panel, "ret", "mktrf")
    """
    regressors = regressor_list("x", x)
    one_of("vcov", vcov, _COVARIANCES)
    window = None if window is None else whole_number("window", window, 2)
    if window is None and step != 1:
        raise PanelError("step moves a rolling window; give window too")
    if window is None and expanding:
        raise PanelError("expanding lets a rolling window start short; give window too")
    if lags is not None and vcov != "newey-west":
        raise PanelError("lags applies to vcov='newey-west'")
    panel = with_units(panel)
    destination = Destination.for_result(store, overwrite, panel)
    model, bound = specify(
        panel, y, regressors, min_periods, window=window, step=step, expanding=expanding, where=where
    )
    width = model.windows.width
    errors = vcov
    if vcov != "newey-west":
        lags = 0
    elif lags is None and window is None:
        errors += ", lags by each unit's rows"
    else:
        lags = int(_default_lags(width)) if lags is None else lags
        check_lags(lags, width)
        errors += f", {lags} lags"

    size, units = len(model.labels), bound.panel.sizes["unit"]
    fit_bytes, rows = 8 * (3 * size + 1) + 5, int(bound.blocks.rows.sum())
    # Each stretch of rows lies in as many more windows as one window has periods.
    fits = min(units * model.windows.count, (rows + bound.blocks.stretches * width) // step + units)
    if destination is None and fits * fit_bytes > result_memory():
        destination = Destination.temporary()
    by_row = 8 * size + (fit_bytes * fits / max(rows, 1) if window else 0)
    blocks = bound.blocks.sized(Sizing(by_row / 2, fit_bytes))

    time = bound.panel["time"]
    skeleton = xr.Dataset(
        coords={
            "unit": bound.panel["unit"].to_numpy(),
            "time": ("time", time.to_numpy()[model.windows.ends], {"freq": time.attrs["freq"]}),
            "term": np.array(model.names, dtype=object),
        }
    )
    options = {
        "errors": errors,
        "window": window,
        "step": step,
        "level": level,
        "freq": time.attrs["freq"],
    } | ({"expanding": True} if expanding else {})
    work = _Work(model, _COVARIANCES[vcov], lags)
    if destination is None:
        found = reduce_blocks("unit-ols", blocks, work)
        arrays = {
            name: (_DIMENSIONS[name], deferred_grid(Held.of(*found["arrays"][name]))) for name in RESULTS
        }
        return UnitOlsResult(skeleton.assign(arrays), _about(model, found) | options)
    chunk = min(chunk_units(np.linspace(0, fits, units + 1), model.windows.count, size), blocks.largest)
    blocks = blocks.cut_at(np.array(blocks.edges[:-1]) // chunk * chunk)
    return _streamed(work, blocks, StoreWriter(destination, skeleton, chunk), destination, options)


def _default_lags(rows: Any) -> Any:
    """Newey and West's (1994) rule."""
    return np.floor(4 * (rows / 100) ** (2 / 9)).astype(int)


@dataclass(frozen=True)
class _Work:
    model: UnitModel
    kind: int
    lags: int | None
    writers: Mapping[str, ArrayWriter] | None = None

    def _fit(self, sample: Sample) -> dict[str, Packed]:
        """Without `lags`, each unit's rows set its own, so that the panel's other units change nothing."""
        if self.lags is not None:
            return self.model.fit(sample, self.kind, self.lags)
        found, lags = self.model.fit(sample), _default_lags(sample.cells.by_unit)
        errors = found["std_error"]
        for count in np.unique(lags).tolist():
            part, chosen = copy.copy(sample), lags == count
            part.keep(sample.cells.of_units(chosen))
            errors.values[chosen[errors.cells.unit]] = self.model.fit(part, self.kind, count)[
                "std_error"
            ].values
        return found

    def __call__(self, block: Block) -> dict[str, Any]:
        sample = self.model.sample(block)
        arrays = self._fit(sample)
        codes, cells = arrays["status_code"].values, arrays["status_code"].cells
        fitted = cells.where((codes == _unit_fits.OK) | (codes >= _unit_fits.EXACT))
        statuses = np.array([np.count_nonzero(codes == code) for code in range(len(STATUSES))])
        statuses[_unit_fits.NO_ROWS] += cells.shape[0] * cells.shape[1] - len(cells)
        return {
            "arrays": {
                name: [values if self.writers is None else self.writers[name].write(block.start, values)]
                for name, values in arrays.items()
            },
            "statuses": statuses,
            "by_window": fitted.by_period,
            "units": int(np.count_nonzero(fitted.by_unit)),
            "audit": self.model.audit(sample),
        }


def _about(model: UnitModel, found: Mapping[str, Any]) -> dict[str, Any]:
    return model.about(found["audit"]) | {
        "units_used": found["units"],
        "statuses": {
            name: count for name, count in zip(STATUSES, found["statuses"].tolist(), strict=True) if count
        },
        "shown_window": int(np.flatnonzero(found["by_window"]).max(initial=0)),
    }


def _streamed(
    work: _Work, blocks: Blocks, writer: StoreWriter, destination: Destination, options: dict[str, Any]
) -> UnitOlsResult:
    with writer:
        declare = partial(writer.declare, attributes={})
        writers = {
            name: declare(name, _DIMENSIONS[name], np.dtype(dtype), blank=blank or 0)
            for name, (dtype, blank) in RESULTS.items()
        }
        found = reduce_blocks("unit-ols", blocks, replace(work, writers=writers))
        for parts in found["arrays"].values():
            for files in parts:
                writer.record(files)
        about = _about(work.model, found) | options
        writer.commit(recorded(about) | {"status_codes": list(STATUSES)})
    return UnitOlsResult(load(destination.location), about)
