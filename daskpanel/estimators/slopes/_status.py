"""Whether a slope is identified, and if not, why."""

import numpy as np
from numpy.typing import NDArray

from daskpanel.estimators._linear import Flags, Floats, Inverse
from daskpanel.kernels._slopes import INFORMATIVE, UNITS

OK = "ok"
NO_UNITS = "no unit has enough periods"
ABSORBED = "not identified: absorbed"
COLLINEAR = "not identified: collinear"
ONE_UNIT = "no standard error: one unit"
NO_VARIANCE = "no standard error: variance not positive"
NOT_IDENTIFIED = (NO_UNITS, ABSORBED, COLLINEAR)


def identification(counts: Floats, inverse: Inverse, varies: Flags) -> NDArray[np.object_]:
    """The status of each (window, term)."""
    informative = counts[:, INFORMATIVE:]
    status = np.full(informative.shape, OK, dtype=object)
    status[informative == 1] = ONE_UNIT
    status[~inverse.identified] = COLLINEAR
    status[(informative == 0) | ~varies] = ABSORBED
    status[counts[:, UNITS] == 0] = NO_UNITS
    return status
