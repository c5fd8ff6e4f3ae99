"""Panel econometrics for funds and banks, on Dask.

The names in `__all__`, here and in the subpackages that it lists, are the public interface. They are
imported on first use, so that importing the package, or asking the command line for help, loads no heavy
library.
"""

from daskpanel._errors import PanelError, PanelWarning
from daskpanel._version import __version__

TYPE_CHECKING = False  # type checkers take this as true; importing `typing` for it would slow `--help`
if TYPE_CHECKING:
    from daskpanel import banks, simulate
    from daskpanel.estimators._fama_macbeth import FamaMacBethResult, fama_macbeth
    from daskpanel.estimators._normality import moments
    from daskpanel.estimators.local._local_poly import local_poly
    from daskpanel.estimators.local._result import LocalPolyResult
    from daskpanel.estimators.ols._ols import OlsResult, ols
    from daskpanel.estimators.slopes._one_step import one_step
    from daskpanel.estimators.slopes._recursive_iv import recursive_iv
    from daskpanel.estimators.slopes._two_step import two_step
    from daskpanel.panel._evaluate import evaluate
    from daskpanel.panel._frames import from_frame
    from daskpanel.panel._join import join
    from daskpanel.panel._load import load
    from daskpanel.panel._save import save
    from daskpanel.readers._ffiec import read_ffiec
    from daskpanel.readers._read import read
    from daskpanel.results._bootstrap import BootstrapResult
    from daskpanel.results._slopes import SlopeResult
    from daskpanel.results._table import table
del TYPE_CHECKING

_HOMES = {
    "BootstrapResult": "results._bootstrap",
    "FamaMacBethResult": "estimators._fama_macbeth",
    "LocalPolyResult": "estimators.local._result",
    "OlsResult": "estimators.ols._ols",
    "SlopeResult": "results._slopes",
    "evaluate": "panel._evaluate",
    "fama_macbeth": "estimators._fama_macbeth",
    "from_frame": "panel._frames",
    "join": "panel._join",
    "load": "panel._load",
    "local_poly": "estimators.local._local_poly",
    "moments": "estimators._normality",
    "ols": "estimators.ols._ols",
    "one_step": "estimators.slopes._one_step",
    "read": "readers._read",
    "read_ffiec": "readers._ffiec",
    "recursive_iv": "estimators.slopes._recursive_iv",
    "save": "panel._save",
    "table": "results._table",
    "two_step": "estimators.slopes._two_step",
}
_SUBPACKAGES = ("banks", "simulate")

__all__ = [
    "BootstrapResult",
    "FamaMacBethResult",
    "LocalPolyResult",
    "OlsResult",
    "PanelError",
    "PanelWarning",
    "SlopeResult",
    "__version__",
    "banks",
    "evaluate",
    "fama_macbeth",
    "from_frame",
    "join",
    "load",
    "local_poly",
    "moments",
    "ols",
    "one_step",
    "read",
    "read_ffiec",
    "recursive_iv",
    "save",
    "simulate",
    "table",
    "two_step",
]


def __getattr__(name: str) -> object:
    from importlib import import_module

    if name in _SUBPACKAGES:
        return import_module(f"daskpanel.{name}")
    if name in _HOMES:
        return getattr(import_module(f"daskpanel.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'daskpanel' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
