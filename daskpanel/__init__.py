"""Panel econometrics for funds and banks, on Dask.

The names in `__all__`, here and in the subpackages that it lists, are the public interface. They are
imported on first use, so that importing the package, or asking the command line for help, loads no heavy
library.
"""

from daskpanel._errors import PanelError, PanelWarning
from daskpanel._version import __version__

TYPE_CHECKING = False  # type checkers take this as true; importing `typing` for it would slow `--help`
if TYPE_CHECKING:
    from daskpanel import banks, funds, simulate
    from daskpanel.engine._cluster import connect
    from daskpanel.estimators.binned._binscatter import binscatter
    from daskpanel.estimators.binned._result import BinscatterResult
    from daskpanel.estimators.descriptive._correlate import Correlations, correlate
    from daskpanel.estimators.descriptive._describe import Description, describe
    from daskpanel.estimators.descriptive._info import PanelInfo, info
    from daskpanel.estimators.descriptive._normality import moments
    from daskpanel.estimators.descriptive._to_frame import to_frame
    from daskpanel.estimators.fama_macbeth._fama_macbeth import FamaMacBethResult, fama_macbeth
    from daskpanel.estimators.feols._feols import feols
    from daskpanel.estimators.feols._result import FeolsResult
    from daskpanel.estimators.local._local_poly import local_poly
    from daskpanel.estimators.local._result import LocalPolyResult
    from daskpanel.estimators.ols._ols import OlsResult, ols
    from daskpanel.estimators.overlap._overlap_ols import overlap_ols
    from daskpanel.estimators.overlap._result import OverlapResult
    from daskpanel.estimators.quantiles._coef_quantiles import coef_quantiles
    from daskpanel.estimators.quantiles._result import QuantileResult
    from daskpanel.estimators.resampling._result import BootstrapResult
    from daskpanel.estimators.slopes._one_step import one_step
    from daskpanel.estimators.slopes._recursive_iv import recursive_iv
    from daskpanel.estimators.slopes._result import SlopeResult
    from daskpanel.estimators.slopes._two_step import two_step
    from daskpanel.estimators.units._ivx import ivx
    from daskpanel.estimators.units._ivx_result import IvxResult
    from daskpanel.estimators.units._persistence import plot_persistence
    from daskpanel.estimators.units._unit_ols import unit_ols
    from daskpanel.estimators.units._unit_ols_result import UnitOlsResult
    from daskpanel.panel._trading import set_calendar
    from daskpanel.readers._factors import read_french, read_liquidity
    from daskpanel.readers._ffiec import read_ffiec
    from daskpanel.readers._frames import from_frame
    from daskpanel.readers._join import join
    from daskpanel.readers._preview import Preview, preview
    from daskpanel.readers._read import read
    from daskpanel.results._comparison import plot_coefficients, plot_event_study
    from daskpanel.results._reopen import load_result
    from daskpanel.results.tables._table import table
    from daskpanel.store._append import append
    from daskpanel.store._load import load
    from daskpanel.store._save import save
    from daskpanel.terms._evaluate import evaluate
del TYPE_CHECKING

_HOMES = {
    "BinscatterResult": "estimators.binned._result",
    "BootstrapResult": "estimators.resampling._result",
    "Correlations": "estimators.descriptive._correlate",
    "Description": "estimators.descriptive._describe",
    "FamaMacBethResult": "estimators.fama_macbeth._fama_macbeth",
    "FeolsResult": "estimators.feols._result",
    "IvxResult": "estimators.units._ivx_result",
    "LocalPolyResult": "estimators.local._result",
    "OlsResult": "estimators.ols._ols",
    "OverlapResult": "estimators.overlap._result",
    "PanelInfo": "estimators.descriptive._info",
    "Preview": "readers._preview",
    "QuantileResult": "estimators.quantiles._result",
    "SlopeResult": "estimators.slopes._result",
    "UnitOlsResult": "estimators.units._unit_ols_result",
    "append": "store._append",
    "binscatter": "estimators.binned._binscatter",
    "coef_quantiles": "estimators.quantiles._coef_quantiles",
    "connect": "engine._cluster",
    "correlate": "estimators.descriptive._correlate",
    "describe": "estimators.descriptive._describe",
    "evaluate": "terms._evaluate",
    "fama_macbeth": "estimators.fama_macbeth._fama_macbeth",
    "feols": "estimators.feols._feols",
    "from_frame": "readers._frames",
    "info": "estimators.descriptive._info",
    "ivx": "estimators.units._ivx",
    "join": "readers._join",
    "load": "store._load",
    "load_result": "results._reopen",
    "local_poly": "estimators.local._local_poly",
    "moments": "estimators.descriptive._normality",
    "ols": "estimators.ols._ols",
    "one_step": "estimators.slopes._one_step",
    "overlap_ols": "estimators.overlap._overlap_ols",
    "plot_coefficients": "results._comparison",
    "plot_event_study": "results._comparison",
    "plot_persistence": "estimators.units._persistence",
    "preview": "readers._preview",
    "read": "readers._read",
    "read_ffiec": "readers._ffiec",
    "read_french": "readers._factors",
    "read_liquidity": "readers._factors",
    "recursive_iv": "estimators.slopes._recursive_iv",
    "save": "store._save",
    "set_calendar": "panel._trading",
    "table": "results.tables._table",
    "to_frame": "estimators.descriptive._to_frame",
    "two_step": "estimators.slopes._two_step",
    "unit_ols": "estimators.units._unit_ols",
}
_SUBPACKAGES = ("banks", "funds", "simulate")

__all__ = [
    "BinscatterResult",
    "BootstrapResult",
    "Correlations",
    "Description",
    "FamaMacBethResult",
    "FeolsResult",
    "IvxResult",
    "LocalPolyResult",
    "OlsResult",
    "OverlapResult",
    "PanelError",
    "PanelInfo",
    "PanelWarning",
    "Preview",
    "QuantileResult",
    "SlopeResult",
    "UnitOlsResult",
    "__version__",
    "append",
    "banks",
    "binscatter",
    "coef_quantiles",
    "connect",
    "correlate",
    "describe",
    "evaluate",
    "fama_macbeth",
    "feols",
    "from_frame",
    "funds",
    "info",
    "ivx",
    "join",
    "load",
    "load_result",
    "local_poly",
    "moments",
    "ols",
    "one_step",
    "overlap_ols",
    "plot_coefficients",
    "plot_event_study",
    "plot_persistence",
    "preview",
    "read",
    "read_ffiec",
    "read_french",
    "read_liquidity",
    "recursive_iv",
    "save",
    "set_calendar",
    "simulate",
    "table",
    "to_frame",
    "two_step",
    "unit_ols",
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
