"""Fund samples, the timing model, and the tools of the overlapping regression."""

from daskpanel.funds._auxiliary import garch_screen, longest_lived_mean
from daskpanel.funds._timing import TIMING_TERMS, timing_model, timing_terms

__all__ = ["TIMING_TERMS", "garch_screen", "longest_lived_mean", "timing_model", "timing_terms"]
