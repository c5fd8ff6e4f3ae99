"""The `compile` command."""

from argparse import Namespace

from daskpanel.engine._cluster import compile_kernels


def _compile(_: Namespace) -> None:
    print(f"{compile_kernels()} kernels are ready")


COMMANDS = {"compile": _compile}
