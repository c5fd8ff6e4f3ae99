"""Running an experiment many times, as Dask tasks."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from daskpanel._errors import PanelError, silenced
from daskpanel._public import public
from daskpanel.engine._random import generator
from daskpanel.engine._resources import batches
from daskpanel.engine._resumable import resumable
from daskpanel.engine._shared import map_tasks
from daskpanel.engine._storage import PathLike

Outcome: TypeAlias = Mapping[str, Any] | Sequence[Mapping[str, Any]] | pd.DataFrame
Seed = int | np.random.Generator

_TASKS_PER_THREAD = 25


def as_generator(seed: Seed) -> np.random.Generator:
    return seed if isinstance(seed, np.random.Generator) else generator(seed, 0)


@public
@resumable
def monte_carlo(
    experiment: Callable[[np.random.Generator], Outcome],
    *,
    reps: int = 1000,
    seed: int = 0,
    checkpoint: PathLike | None = None,
) -> pd.DataFrame:
    """Run `experiment` `reps` times on the active Dask scheduler, and stack what it returns.

    Replicate r gets a generator keyed by (seed, r), so workers and batches change nothing, and more
    replicates extend a run. Estimators called by the experiment run inside its task, and keep
    their cautions to their summaries instead of warning once per replicate.

    Args:
        experiment: Takes a NumPy generator. Returns a dictionary of values, a list of them, or a DataFrame.
        checkpoint: A folder or URL that keeps finished work, so that the same call resumes after a crash.

    Returns:
        The rows of all replicates, numbered in the column `replicate`.

    Example:
        >>> def experiment(random):
        ...     panel = dp.simulate.clustered_panel(seed=random)
        ...     return dp.ols(panel, "ret", "market", cluster="time").tidy()
        >>> draws = dp.simulate.monte_carlo(experiment, reps=10)
        >>> draws.groupby("term")[["estimate", "std_error"]].mean()
    """
    parts = batches(reps, 1, _TASKS_PER_THREAD)
    return pd.concat(
        map_tasks("monte-carlo", partial(_run_batch, experiment, seed), parts), ignore_index=True
    )


def _run_batch(experiment: Callable[[np.random.Generator], Outcome], seed: int, batch: range) -> pd.DataFrame:
    tables = []
    for replicate in batch:
        with silenced():
            outcome = experiment(generator(seed, replicate))
        if not isinstance(outcome, Mapping | list | tuple | pd.DataFrame):
            raise PanelError(
                "an experiment returns a dictionary, a list of them or a DataFrame, "
                f"not a {type(outcome).__name__}"
            )
        table = pd.DataFrame([outcome] if isinstance(outcome, Mapping) else outcome)
        table.insert(0, "replicate", replicate)
        tables.append(table)
    return pd.concat(tables, ignore_index=True)
