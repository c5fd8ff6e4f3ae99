"""Opening a saved result."""

from typing import Any

from daskpanel._errors import PanelError
from daskpanel._public import public
from daskpanel.engine._storage import Location, PathLike, StorageOptions
from daskpanel.results import _state
from daskpanel.results._from_arrays import from_arrays
from daskpanel.store._load import load_with_attachment


@public
def load_result(path: PathLike, *, storage_options: StorageOptions = None) -> Any:
    """Open what `result.save("fit.zarr")` wrote, as a result again, from a folder or any fsspec URL.

    It gives its summary, tables, tests and plots. A method that needs the data, such as a bootstrap or a
    prediction, raises an error that says so. Nothing is unpickled.

    Example:
        >>> panel = dp.simulate.clustered_panel()
        >>> dp.ols(panel, "ret", "market", cluster="time").save("fit.zarr")
        >>> dp.load_result("fit.zarr").confint()
    """
    location = Location.of(path, storage_options)
    if location.suffix in (".csv", ".parquet", ".html"):
        raise PanelError(
            f"the path {location} is no store: a {location.suffix} file holds only a table or a report; "
            "save the result as .zarr to open it again"
        )
    data, state = load_with_attachment(location, _state.FILE)
    return from_arrays(data, str(location)) if state is None else _state.unpacked(state, str(location))
