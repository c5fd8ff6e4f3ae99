"""Numbers that stand for "missing"."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from daskpanel._errors import counted, warn

_USUAL_CODES = (-66.0, -77.0, -88.0, -99.0, -99.99, -999.0, -9999.0)


def is_code(values: np.ndarray, codes: Sequence[float] | np.ndarray) -> np.ndarray:
    """Also true of a code, such as -99.99, that was once held in single precision."""
    exact = np.asarray(codes)
    with np.errstate(over="ignore"):
        return np.isin(values, np.union1d(exact, exact.astype(np.float32)))


class SuspectCodes:
    """Finds numbers such as -99 that lie far below the rest of their column."""

    def __init__(self) -> None:
        self._counts: dict[str, Counter[float]] = {}
        self._lowest: dict[str, float] = {}

    def add(self, name: str, values: np.ndarray) -> None:
        low = values[values < -30]
        if len(low) == 0:
            return
        coded = is_code(low, _USUAL_CODES)
        self._counts.setdefault(name, Counter()).update(low[coded].round(2).tolist())
        self._lowest[name] = min(self._lowest.get(name, 0.0), low[~coded].min(initial=0.0))

    def report(self) -> None:
        for name, counts in self._counts.items():
            found = sorted(
                code
                for code in counts
                if code < self._lowest[name] - 5 or (counts[code] > 10 and code < self._lowest[name])
            )
            if found:
                codes = ", ".join(f"{code:g}" for code in found)
                warn(
                    f"column {name!r} holds {codes} in "
                    f"{counted(sum(counts[code] for code in found), 'row')}, below "
                    f"all its other values; if that means missing, give missing=[{codes}]"
                )
