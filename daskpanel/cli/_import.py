"""The `import` command."""

from argparse import Namespace
from pathlib import Path

import daskpanel
from daskpanel._errors import PanelError
from daskpanel._secrets import redacted
from daskpanel.cli._files import (
    input_files,
    read_file,
    read_options,
)
from daskpanel.engine._guard import guard
from daskpanel.engine._storage import Location
from daskpanel.results._summary import printable


def _preview(arguments: Namespace) -> None:
    if arguments.kind:
        raise PanelError(f"--preview does not apply to --kind {arguments.kind}")
    last = [arguments.store] if arguments.store and Path(arguments.store).is_file() else []
    print(daskpanel.preview([*arguments.files, *last], **read_options(arguments)))


def _import(arguments: Namespace) -> None:
    if arguments.preview:
        _preview(arguments)
        return
    options, saving = read_options(arguments), {"store": arguments.store, "overwrite": arguments.overwrite}
    guard(Location.of(arguments.store), input_files(arguments.files), over_sources=True)
    if arguments.append:
        if arguments.overwrite:
            raise PanelError("give --append or --overwrite, not both")
        saving = {}
        options = (
            options
            if arguments.kind
            else {"freq": daskpanel.load(arguments.store)["time"].attrs["freq"]} | options
        )
    if arguments.block is not None and arguments.kind != "french":
        raise PanelError("--block goes with --kind french")
    if arguments.kind and options:
        raise PanelError(f"{next(iter(options))}= does not apply to --kind {arguments.kind}")
    if arguments.kind is None:
        panel = read_file(arguments.files, options | saving)
    elif arguments.kind == "ffiec":
        panel = daskpanel.read_ffiec(arguments.files, **saving)
    else:
        block = int(arguments.block) if str(arguments.block).isdecimal() else arguments.block
        french = arguments.kind == "french"
        panel = (
            daskpanel.read_french(arguments.files, block=block)
            if french
            else daskpanel.read_liquidity(arguments.files)
        )
        if saving:
            daskpanel.save(panel, arguments.store, overwrite=arguments.overwrite)
    if arguments.append:
        daskpanel.append(panel, arguments.store)
        panel = daskpanel.load(arguments.store)
    print(f"Saved {printable(redacted(arguments.store))}", daskpanel.info(panel).summary(), sep="\n")


COMMANDS = {"import": _import}
