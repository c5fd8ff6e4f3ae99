"""What two-way errors and survival weights add to the slope estimators' time, on simulated funds."""

import warnings
from functools import partial

from timing import describe_machine, timed

import daskpanel as dp

MODEL = {"y": "ret", "x": "lag(log(tna))", "factors": ["mktrf", "smb", "hml", "umd"]}


def main() -> None:
    warnings.simplefilter("ignore", dp.PanelWarning)
    print(describe_machine())
    for shape, closures in (("full", None), ("closing", "mild")):
        panel = dp.simulate.fund_panel(months=468, omitted_factor=0.5, closures=closures)
        for estimator in (dp.one_step, dp.two_step, dp.recursive_iv):
            for reps in (5000, None):
                fit = partial(estimator, panel, **MODEL, window=36, reps=reps)
                plain, both = (
                    timed(partial(fit, cluster=by), repeats=2).cpu for by in ("unit", ["unit", "time"])
                )
                print(
                    f"{shape}, {estimator.__name__}, reps={reps}: {plain:.2f} CPU s by unit, "
                    f"{both:.2f} two-way, {both / plain:.2f}x"
                )
    for window in (None, 36):
        fit = partial(dp.recursive_iv, panel, **MODEL, window=window)
        plain, weighted = (timed(partial(fit, attrition=each), repeats=1).cpu for each in (False, True))
        print(f"recursive_iv, window={window}: {plain:.2f} CPU s, {weighted:.2f} with survival weights")


if __name__ == "__main__":
    main()
