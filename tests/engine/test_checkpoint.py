import subprocess
import sys

import dask
import numpy as np
import pandas as pd
import pytest

import daskpanel as dp
from daskpanel.cli._main import main
from daskpanel.engine import _checkpoint
from daskpanel.engine._tokens import token
from tests.samples import FACTORS, as_panel, fund_frame

pytestmark = pytest.mark.filterwarnings("ignore::daskpanel.PanelWarning")

PANEL = as_panel(fund_frame(units=60))
PANEL["long"], PANEL["f1"] = PANEL["y"].mean("unit"), PANEL["f1"].max("unit")


def bank_paths(_, **options):
    panel = dp.simulate.bank_panel(banks=200, quarters=4)
    return dp.banks.cost_function(
        panel, **dp.banks.CALL_REPORT_MODEL, components=2, neighbors=90
    ).expansion_path(reps=50, **options)


JOBS = {
    "search": lambda panel, **options: dp.local_poly(panel, "y", ["size", "flow"], **options),
    "random weights": lambda panel, **options: dp.one_step(
        panel, "y", "size", factors=FACTORS, window=20, **options
    ),
    "wild": lambda panel, **options: dp.ols(panel, "y", "size", cluster="unit").bootstrap(
        reps=50_000, **options
    ),
    "quantiles": lambda panel, **options: dp.coef_quantiles(panel, "y", "f1", tau=0.4, **options),
    "overlap": lambda panel, **options: dp.overlap_ols(
        panel, "y", "f1", auxiliary="long", reps=3000, **options
    ),
    "banks": bank_paths,
}


class Crash(Exception):
    pass


@pytest.fixture
def kept(monkeypatch):
    """The tasks that were filed. The client crashes once `limit` of them are."""

    class Log(list):
        limit = np.inf

    log, keep = Log(), _checkpoint.Checkpoint.keep

    def counting(self, key, position, result):
        if len(log) >= log.limit:
            raise Crash
        keep(self, key, position, result)
        log.append((key, position))

    monkeypatch.setattr(_checkpoint.Checkpoint, "keep", counting)
    return log


@pytest.mark.parametrize(
    ("name", "block_size"), [*((name, "32MB") for name in JOBS), ("random weights", "3kB")]
)
def test_a_job_resumes_on_other_threads_without_repeating_work(name, block_size, kept, tmp_path):
    job, kept.limit = JOBS[name], 1
    with dask.config.set({"num_workers": 2, "daskpanel.block-size": block_size}), pytest.raises(Crash):
        job(PANEL, checkpoint=tmp_path / "job")
    kept.limit = np.inf
    with dask.config.set(num_workers=3):
        resumed = job(PANEL, checkpoint=tmp_path / "job").tidy()
    pd.testing.assert_frame_equal(resumed, job(PANEL).tidy(), rtol=1e-10)
    assert len(set(kept)) == len(kept) > 1
    kept.limit = 0
    pd.testing.assert_frame_equal(job(PANEL, checkpoint=tmp_path / "job").tidy(), resumed)


def test_a_client_killed_mid_search_resumes(kept, tmp_path):
    dp.save(PANEL, tmp_path / "p.zarr")
    arguments = [
        "local-poly",
        str(tmp_path / "p.zarr"),
        "--y",
        "y",
        "--x",
        "size,flow",
        "--checkpoint",
        str(tmp_path / "job"),
    ]
    program = (
        "import os, signal, sys\n"
        "from daskpanel.cli._main import main\n"
        "from daskpanel.engine._checkpoint import Checkpoint\n"
        "keep = Checkpoint.keep\n"
        "Checkpoint.keep = lambda *parts: (keep(*parts), os.kill(os.getpid(), signal.SIGKILL))\n"
        "main(sys.argv[1:])"
    )
    assert subprocess.run([sys.executable, "-c", program, *arguments]).returncode == -9
    (first,) = (tmp_path / "job").glob("cross-validation-*/*")
    assert main([*arguments, "--out", str(tmp_path / "fit.parquet")]) == 0
    assert first.parent.name in {key for key, _ in kept}
    assert (first.parent.name, int(first.name)) not in kept
    pd.testing.assert_frame_equal(
        pd.read_parquet(tmp_path / "fit.parquet"), JOBS["search"](PANEL).tidy(), rtol=1e-10
    )


def test_other_data_options_or_files_are_refused(tmp_path):
    run = JOBS["quantiles"]
    run(PANEL, checkpoint=tmp_path / "job")
    run(PANEL.chunk(unit=7).assign(unused=PANEL["y"]), checkpoint=tmp_path / "job")
    changed = PANEL.copy(deep=True)
    changed["y"][3, 15] = 0.125
    for panel, options, message in (
        (changed, {}, "its data;"),
        (PANEL, {"seed": 1, "reps": 5}, "its reps, seed;"),
    ):
        with pytest.raises(dp.PanelError, match=message):
            run(panel, checkpoint=tmp_path / "job", **options)
    with pytest.raises(dp.PanelError, match="holds other files"):
        run(PANEL, checkpoint=tmp_path)


def test_monte_carlo_redoes_only_a_damaged_entry_and_knows_its_experiment(kept, tmp_path):
    def experiment(scale):
        return lambda random: {"draw": scale * random.normal()}

    first = dp.simulate.monte_carlo(experiment(2), reps=30, checkpoint=tmp_path)
    entry = next(tmp_path.glob("*/3"))
    entry.write_bytes(entry.read_bytes()[:-9])
    kept.clear()
    pd.testing.assert_frame_equal(dp.simulate.monte_carlo(experiment(2), reps=30, checkpoint=tmp_path), first)
    assert kept == [(entry.parent.name, 3)]
    with pytest.raises(dp.PanelError, match="its data"):
        dp.simulate.monte_carlo(experiment(3), reps=30, checkpoint=tmp_path)


def test_a_functions_token_follows_its_code_and_the_globals_it_reads():
    def defined(source, **scope):
        exec(source, scope)
        return token(scope["f"])

    source = "def g(): return [rate for _ in 'ab']\ndef f(): return g() + 1"
    tokens = [
        defined(source, rate=1),
        defined(source, rate=1, unused=5),
        defined(source, rate=2),
        defined(source + "0", rate=1),
    ]
    assert tokens[0] == tokens[1]
    assert len(set(tokens)) == 3
