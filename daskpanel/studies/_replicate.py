"""The simulation studies, by name."""

import pandas as pd

from daskpanel._options import one_of, whole_number
from daskpanel._public import public
from daskpanel.engine._resumable import resumable
from daskpanel.engine._storage import PathLike
from daskpanel.studies import (
    _alpha_checks,
    _bank_checks,
    _cluster_checks,
    _overlap_tables,
    _quantile_tables,
    _real_funds,
    _scale_checks,
    _scale_tables,
)

STUDIES = {
    **_scale_tables.STUDIES,
    **_scale_checks.STUDIES,
    **_real_funds.STUDIES,
    **_bank_checks.STUDIES,
    **_cluster_checks.STUDIES,
    **_quantile_tables.STUDIES,
    **_alpha_checks.STUDIES,
    **_overlap_tables.STUDIES,
}


@public
@resumable
def replicate(
    name: str,
    *,
    reps: int | None = None,
    seed: int = 0,
    checkpoint: PathLike | None = None,
) -> pd.DataFrame:
    """Run a simulation study, and set its results beside the published ones.

    Args:
        name: A study in docs/replication.md, such as "scale-table3".
        reps: Simulated samples; by default the study's own number.
        checkpoint: A folder or URL that keeps finished work, so that the same call resumes after a crash.

    Returns:
        A row per statistic with `ours` and its `mc_error`. Where there is a `published` value, `z` is the gap
        over its error. `attrs` has the study's title and notes.

    Example:
        >>> dp.simulate.replicate("cluster-size", reps=2).head()
    """
    study = STUDIES[one_of("name", name, STUDIES)]
    reps = study.reps if reps is None else whole_number("reps", reps, 2)
    table = study.run(reps, seed)
    table.attrs = {"title": study.title, "notes": list(study.notes), "reps": reps, "seed": seed}
    return table
