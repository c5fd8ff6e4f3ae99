"""What every result shares."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import pandas as pd
import xarray as xr

from daskpanel._public import public
from daskpanel._version import __version__
from daskpanel.engine._storage import Location, PathLike, StorageOptions
from daskpanel.panel._attributes import with_flags, with_records
from daskpanel.results import _export, _state
from daskpanel.results._report import Section, report_html
from daskpanel.results._summary import Summary
from daskpanel.store._staging import Destination


class Shown:
    """Appears as its summary, at a prompt and in a notebook."""

    # Set by a result that may exceed memory: it is reopened from its arrays, and its fields are not saved again.
    _whole_in_arrays: ClassVar[bool] = False

    def summary(self) -> Summary:
        raise NotImplementedError

    @public
    def save(
        self, path: PathLike, *, overwrite: bool = False, storage_options: StorageOptions = None
    ) -> None:
        """Write the result, whole or not at all, to a path or an fsspec URL, with the version, options and seed.

        Args:
            path: By its suffix: `tidy()` as .csv (with the record in NAME.csv.json) or .parquet;
                a .zarr store, which `load_result` opens as this result and `load` as `to_xarray()`; or the
                summary and the plot as an .html report.
            overwrite: Replace a Zarr store. Other files are always replaced, but never one that was read as
                data.
        """
        location = Location.of(path, storage_options)
        _export.check_output(location, (*_export.TABLE_SUFFIXES, ".zarr", ".html"), overwrite)
        write_result(self, location, overwrite)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def recorded(about: Mapping[str, Any]) -> dict[str, Any]:
    """A fit's options and counts as a Dataset's attributes, which netCDF takes."""
    given = {name: value for name, value in about.items() if value is not None}
    return with_flags(with_records(copy.deepcopy(given))) | {"daskpanel_version": __version__}


def write_result(
    result: Any, location: Location, overwrite: bool, more: Mapping[str, Any] | None = None
) -> None:
    if location.suffix == ".html":
        section = Section("Result")
        section.summary(result.summary())
        section.figure(result.plot(), "")
        return _export.write_text(report_html(location.name, [section]), location)
    data = result.to_xarray()
    data = data.assign_attrs(recorded({**data.attrs, **(more or {})}))
    if location.suffix == ".zarr":
        state = {} if result._whole_in_arrays else {_state.FILE: _state.packed(result)}
        return _export.write_dataset(data, Destination.at(location, overwrite), state)
    return _export.write_table(result.tidy(), location, data.attrs)


@dataclass(frozen=True, eq=False, repr=False)
class TableResult(Shown):
    """A result that is one table, with a row for each combination of its `_keys` columns."""

    _table: pd.DataFrame
    _keys: tuple[str, ...]
    _about: Mapping[str, Any]

    def tidy(self) -> pd.DataFrame:
        """The estimates and their inference, a row each."""
        return self._table.copy()

    def to_xarray(self) -> xr.Dataset:
        """The table over its keys, with the options as attributes."""
        texts = [name for name in self._table if self._table[name].dtype.kind == "O"]
        table = self._table.astype(dict.fromkeys(texts, object)).set_index(list(self._keys))
        data = table.to_xarray().copy(deep=True)
        # Truth values with gaps are Python objects, which no store takes.
        gapped = [name for name in table if table[name].dtype == bool and data[name].dtype == object]
        data = data.assign({name: data[name].astype(float) for name in gapped})
        data = data.assign_coords({key: data[key].to_numpy() for key in self._keys})
        return data.assign(
            {name: data[name].fillna("") for name in texts if name in data.data_vars}
        ).assign_attrs(recorded(self._about))
