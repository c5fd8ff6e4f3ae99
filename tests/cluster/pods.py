"""The manifests' containers as local processes, each on a loopback address of its own, as pods have."""

import os
import re
import subprocess
import sys
from pathlib import Path

import yaml

FOLDER = Path(__file__).parents[2] / "cluster"


def manifest(name):
    return yaml.safe_load((FOLDER / f"{name}.yaml").read_text("utf-8"))


def start(pod, folder, **supplied):
    """`supplied` are the variables that Kubernetes, the operator or the user would set."""
    (container,) = pod["containers"]
    variables = {entry["name"]: entry.get("value") for entry in container.get("env", [])} | supplied
    program, *arguments = (
        re.sub(r"\$\((\w+)\)", lambda found: variables[found[1]], part)
        for part in container["command"] + container["args"]
    )
    folder.mkdir()
    with (folder / "log").open("w") as log:
        return subprocess.Popen(
            [Path(sys.executable).with_name(program), *arguments],
            env=os.environ | variables | {"DASK_TEMPORARY_DIRECTORY": str(folder)},
            cwd=folder,
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
