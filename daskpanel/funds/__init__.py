"""Fund samples, the timing model, and the tools of the overlapping regression."""

from daskpanel.funds._auxiliary import garch_screen, longest_lived_mean
from daskpanel.funds._characteristics import family_size, flows, winsorize
from daskpanel.funds._classes import combine_classes
from daskpanel.funds._crsp import read_crsp
from daskpanel.funds._filters import PASSIVE_NAMES, filter_sample
from daskpanel.funds._luck import luck_test
from daskpanel.funds._luck_result import LuckResult
from daskpanel.funds._quintiles import size_quintiles
from daskpanel.funds._returns import compound, returns_from_navs
from daskpanel.funds._size_study import SizeStudy, size_study
from daskpanel.funds._timing import TIMING_TERMS, timing_model, timing_terms
from daskpanel.funds.sorts._alphas import PortfolioAlphas
from daskpanel.funds.sorts._portfolios import portfolios
from daskpanel.funds.sorts._result import Portfolios

__all__ = [
    "PASSIVE_NAMES",
    "TIMING_TERMS",
    "LuckResult",
    "PortfolioAlphas",
    "Portfolios",
    "SizeStudy",
    "combine_classes",
    "compound",
    "family_size",
    "filter_sample",
    "flows",
    "garch_screen",
    "longest_lived_mean",
    "luck_test",
    "portfolios",
    "read_crsp",
    "returns_from_navs",
    "size_quintiles",
    "size_study",
    "timing_model",
    "timing_terms",
    "winsorize",
]
