"""Least squares for each unit, on its whole history or on rolling windows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from daskpanel._errors import PanelError
from daskpanel._options import check_lags, check_level, one_of, whole_number
from daskpanel._public import public
from daskpanel.engine._blocks import Block, reduce_blocks, rows_for
from daskpanel.engine._resources import byte_setting
from daskpanel.engine._storage import PathLike
from daskpanel.estimators._linear import Floats
from daskpanel.estimators.units._model import UnitModel, panel_shape, specify, with_units
from daskpanel.estimators.units._unit_ols_result import STATUSES, UnitOlsResult
from daskpanel.kernels import _unit_fits
from daskpanel.panel._checks import checked
from daskpanel.results._base import recorded
from daskpanel.store._load import load
from daskpanel.store._save import ArrayWriter, StoreWriter, chunk_rows
from daskpanel.store._staging import Destination
from daskpanel.terms._evaluate import Binding
from daskpanel.terms._language import Terms, regressor_list

_COVARIANCES = {
    "iid": _unit_fits.CLASSICAL,
    "HC0": _unit_fits.PLAIN,
    "HC1": _unit_fits.SCALED,
    "HC2": _unit_fits.HC2,
    "HC3": _unit_fits.HC3,
    "newey-west": _unit_fits.SCALED,
}
_BY_FIT, _BY_TERM = ("unit", "time"), ("unit", "time", "term")
_LAYOUT: dict[str, tuple[tuple[str, ...], type]] = {
    "estimate": (_BY_TERM, np.float64),
    "std_error": (_BY_TERM, np.float64),
    "vif": (_BY_TERM, np.float64),
    "r_squared": (_BY_FIT, np.float64),
    "n_rows": (_BY_FIT, np.int32),
    "status_code": (_BY_FIT, np.int8),
}
_CELLS_WORTH_A_TASK = 100_000


@public
def unit_ols(
    panel: xr.Dataset,
    y: str,
    x: Terms = (),
    *,
    window: int | None = None,
    min_periods: int | None = None,
    step: int = 1,
    vcov: str = "iid",
    lags: int | None = None,
    level: float = 0.95,
    store: PathLike | None = None,
    overwrite: bool = False,
) -> UnitOlsResult:
    """Regress each unit's y on an intercept and x. Tests and intervals use t(rows - coefficients).

    Args:
        window: Calendar periods in a rolling window; by default the whole sample.
        min_periods: The rows that a fit needs; by default one more than its coefficients.
        step: Periods between windows.
        vcov: "iid"; White's "HC0" to "HC3"; or "newey-west", which like HC1 is scaled by n/(n - k).
        lags: For "newey-west", in calendar periods; by default floor(4 (T/100)^(2/9)), with T the window or,
            without one, the unit's rows.
        store: Stream the results to this Zarr store. Without it, results beyond `daskpanel.result-memory` go
            to a temporary one.
        overwrite: Replace an existing `store`.
    """
    regressors, level = regressor_list("x", x), check_level(level)
    one_of("vcov", vcov, _COVARIANCES)
    step, window = (
        whole_number("step", step, 1),
        None if window is None else whole_number("window", window, 2),
    )
    if window is None and step != 1:
        raise PanelError("step moves a rolling window; give window too")
    if lags is not None and vcov != "newey-west":
        raise PanelError("lags applies to vcov='newey-west'")
    panel = with_units(panel)
    units, periods = panel_shape(checked(panel[["unit", "time"]]))
    width = window or periods
    errors = vcov
    if vcov != "newey-west":
        lags = 0
    elif lags is None and window is None:
        errors += ", lags by each unit's rows"
    else:
        lags = int(_default_lags(width)) if lags is None else whole_number("lags", lags, 0)
        check_lags(lags, width)
        errors += f", {lags} lags"

    size, windows = len(regressors) + 1, max(periods - width, 0) // step + 1
    result_bytes = 8 * windows * (3 * size + 3)
    destination = Destination.for_result(store, overwrite, panel)
    if destination is None and units * result_bytes > byte_setting("result-memory", "512MiB"):
        destination = Destination.temporary()
    rows = rows_for(units, result_bytes + 8 * periods * size, -(-_CELLS_WORTH_A_TASK // periods))
    chunk = min(chunk_rows(units, windows * size), rows)
    rows -= rows % chunk if destination else 0
    model, bound = specify(panel, y, regressors, min_periods, window=window, step=step, rows=rows)

    time = bound.panel["time"]
    skeleton = xr.Dataset(
        coords={
            "unit": bound.panel["unit"].to_numpy(),
            "time": ("time", time.to_numpy()[model.starts + width - 1], {"freq": time.attrs["freq"]}),
            "term": np.array(model.names, dtype=object),
        }
    )
    options = {
        "errors": errors,
        "window": window,
        "step": step,
        "level": level,
        "freq": time.attrs["freq"],
    }
    work = _Work(model, _COVARIANCES[vcov], lags)
    if destination is None:
        found = reduce_blocks("unit-ols", bound.blocks, work)
        arrays = {name: (_LAYOUT[name][0], _joined(parts)) for name, parts in found["arrays"].items()}
        return UnitOlsResult(skeleton.assign(arrays), _about(model, found) | options)
    return _streamed(work, bound, StoreWriter(destination, skeleton, chunk), destination, options)


def _default_lags(rows: Any) -> Any:
    """Newey and West's (1994) rule."""
    return np.floor(4 * (rows / 100) ** (2 / 9)).astype(int)


def _joined(parts: list[NDArray[Any]]) -> NDArray[Any]:
    """Kernels put units last in memory. Joining them there avoids a transposition."""
    return np.moveaxis(np.concatenate([np.moveaxis(part, 0, -1) for part in parts], axis=-1), -1, 0)


@dataclass(frozen=True)
class _Work:
    model: UnitModel
    kind: int
    lags: int | None
    writers: Mapping[str, ArrayWriter] | None = None

    def _fit(self, columns: list[Floats]) -> Floats:
        """Without `lags`, each unit's rows set its own, so that the panel's other units change nothing."""
        if self.lags is not None:
            return self.model.fit(columns, self.kind, self.lags)
        found = self.model.fit(columns)
        lags = _default_lags(found[:, 0, -2])
        for count in np.unique(lags).tolist():
            chosen = lags == count
            found[chosen] = self.model.fit([values[chosen] for values in columns], self.kind, count)
        return found

    def __call__(self, block: Block) -> dict[str, Any]:
        columns = self.model.columns(block)
        found, size = self._fit(columns), len(columns)
        parts = [*np.split(found[..., : 3 * size], 3, axis=-1), *np.moveaxis(found[..., 3 * size :], -1, 0)]
        arrays: dict[str, NDArray[Any]] = {
            name: part.astype(dtype, copy=False)
            for (name, (_, dtype)), part in zip(_LAYOUT.items(), parts, strict=True)
        }
        codes = arrays["status_code"]
        fitted = (codes == _unit_fits.OK) | (codes >= _unit_fits.EXACT)
        return {
            "arrays": {
                name: [values if self.writers is None else self.writers[name].write(block.start, values)]
                for name, values in arrays.items()
            },
            "statuses": np.bincount(codes.ravel("K"), minlength=len(STATUSES)),
            "by_window": fitted.sum(axis=0),
            "units": int(fitted.any(axis=1).sum()),
            "audit": self.model.audit(block, columns),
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
    work: _Work, bound: Binding, writer: StoreWriter, destination: Destination, options: dict[str, Any]
) -> UnitOlsResult:
    with writer:
        declare = partial(writer.declare, attributes={})
        writers = {
            name: declare(name, dimensions, np.dtype(dtype)) for name, (dimensions, dtype) in _LAYOUT.items()
        }
        found = reduce_blocks("unit-ols", bound.blocks, replace(work, writers=writers))
        for parts in found["arrays"].values():
            for files in parts:
                writer.record(files)
        about = _about(work.model, found) | options
        writer.commit(recorded(about) | {"status_codes": list(STATUSES)})
    return UnitOlsResult(load(destination.location), about)
