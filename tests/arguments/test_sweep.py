"""Every argument of every public call gets each of many bad values.

A value is either legitimate, or draws a PanelError that names the argument. Nothing else may be raised.
"""

import re
import warnings
from pathlib import Path

import dask
import distributed
import numpy as np
import pytest
from matplotlib import pyplot

import daskpanel as dp
from daskpanel._public import public
from tests.arguments.calls import CALLS, empty_folder

NAN = float("nan")
BAD = {
    "None": None,
    "an object": object(),
    "text": "nonsense",
    "a fraction": 2.5,
    "NaN": NAN,
    "infinity": float("inf"),
    "empty text": "",
    "an empty list": [],
    "an empty dictionary": {},
    "zero": 0,
    "negative": -1,
    "huge": 10**12,
    "vast": 10**5000,
    "a list of None": [None],
    "a list of objects": [object()],
    "an array of NaN": np.array([NAN]),
    "a negative list": [-1],
    "a huge list": range(1, 10**12),
    "huge text": "(" * 100_000,
}
# These mean nothing as any argument, but for the few that take any label at all.
NEVER = ("an object", "NaN", "vast", "a list of objects", "a huge list")
TAKE_NAN = ("missing", "labels", "items", "codes", "drop", "passive_flags")
QUOTABLE = {
    "text": "nonsense",
    "empty text": "'|column_1",  # as a blank header is called
    "a fraction": r"2\.5",
    "infinity": "inf",
    "zero": "0",
    "negative": "-1",
    "a negative list": "-1",
    "huge": r"1(,?000){4}|1e\+12",
}
# Text could be taken for a host's name.
ADDRESSES = ("scheduler", "dashboard")
# A method that several results inherit is swept on the first of them.
DISTINCT = sorted({call.function: name for name, call in sorted(CALLS.items(), reverse=True)}.values())


class Accepted(Exception):
    """The call got as far as starting or reaching a cluster."""


@pytest.fixture(autouse=True)
def _contained(tmp_path, monkeypatch):
    def stand_in(*_, **__):
        raise Accepted

    for kind in (distributed.Client, distributed.LocalCluster):
        monkeypatch.setattr(kind, "__init__", stand_in)
        monkeypatch.setattr(kind, "__del__", lambda _: None)
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings(), dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("ignore")
        yield


def outcome(call, arguments):
    try:
        call(arguments)
    except Accepted:
        pass
    except Exception as error:
        return error
    finally:
        pyplot.close("all")
    return None


def fault(name, label, error):
    if error is None:
        return "is accepted" if label in NEVER and not (label == "NaN" and name in TAKE_NAN) else None
    if not isinstance(error, dp.PanelError):
        return f"raises {type(error).__name__}: {error}"
    if re.search(rf"\b{name.removesuffix('s')}s?\b", str(error)):
        return None
    # A well-formed value that the data lack, such as an unknown column, may be quoted instead.
    if label in QUOTABLE and re.search(rf"(named|least|than) '?({QUOTABLE[label]})|nonsense", str(error)):
        return None
    return f"is not named in: {error}"


@pytest.mark.parametrize("name", DISTINCT)
def test_bad_values_are_refused_by_name(name):
    call, faults = CALLS[name], []
    valid = call.valid()
    assert outcome(call, valid) is None, "say in calls.py how to make a valid call"
    error = None
    for argument, parameter in call.parameters.items():
        for label, value in BAD.items():
            if value is parameter.default or (argument in ADDRESSES and label in ("text", "huge text")):
                continue
            if error is None and any(Path().iterdir()):
                empty_folder()
                valid = call.valid()
            error = outcome(call, valid | {argument: value})
            if found := fault(argument, label, error):
                faults.append(f"{argument} = {label} {found[:160]}")
    assert not faults, "\n".join(["", *faults])


@pytest.mark.parametrize("name", CALLS)
def test_every_public_call_is_checked(name):
    assert CALLS[name].function.__code__ is public(len).__code__, "put @public outermost"
