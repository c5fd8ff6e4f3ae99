"""The `demo` and `replicate` commands."""

from argparse import Namespace
from pathlib import Path

import pandas as pd

from daskpanel.cli._files import (
    cluster,
    command_record,
    output_paths,
)
from daskpanel.results import _export
from daskpanel.results._summary import Summary, Table

_DEMO_WORKERS = 2


def _demo(arguments: Namespace) -> None:
    from daskpanel.studies.demo._run import check_folder, run_demo

    folder = Path(arguments.folder)
    check_folder(folder)
    with cluster(arguments, workers=_DEMO_WORKERS):
        report = run_demo(folder, arguments.seed, lambda headline: print(headline, end="\n\n", flush=True))
    print(f"The report is {report}")


def _replicate(arguments: Namespace) -> None:
    from daskpanel.studies._replicate import STUDIES, replicate

    if arguments.name is None:
        print(
            Table(
                pd.DataFrame({"name": list(STUDIES), "study": [study.title for study in STUDIES.values()]})
            ).text()
        )
        return
    paths = output_paths(arguments, out=_export.TABLE_SUFFIXES)
    with cluster(arguments):
        table = replicate(arguments.name, reps=arguments.reps, seed=arguments.seed)
    if "out" in paths:
        _export.write_table(table, paths["out"], table.attrs | command_record(arguments))
    about = table.attrs
    facts = {"Samples": f"{about['reps']:,} simulated, seed {about['seed']}"}
    if "z" in table:
        facts["z"] = "ours less published, over both studies' Monte Carlo errors and the published rounding"
    digits = {"published": ".6f", "ours": ".6f", "mc_error": ".6f", "z": "+.1f"}
    shown = table.assign(
        **{
            name: table[name].map(f"{{:{spec}}}".format, na_action="ignore").fillna("")
            for name, spec in digits.items()
            if name in table
        }
    )
    print(Summary(about["title"], facts, [Table(shown, numeric=list(digits))], about["notes"]))


COMMANDS = {"demo": _demo, "replicate": _replicate}
