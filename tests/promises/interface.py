"""The public names, signatures and flags as plain data, and the changes to them that would break a program."""

import argparse
import dataclasses
import inspect

import daskpanel as dp
from daskpanel.cli._parser import build_parser

_FLAG_TRAITS = ("nargs", "required", "default", "const")


def _signature(function):
    return [
        {"name": each.name, "kind": each.kind.name}
        | ({} if each.default is each.empty else {"default": repr(each.default)})
        for each in inspect.signature(function).parameters.values()
    ]


def names():
    """Each public name: a callable's parameters, a constant's value, or what kind of thing it is."""
    found = {}
    packages = [dp, *(getattr(dp, name) for name in dp.__all__ if inspect.ismodule(getattr(dp, name)))]
    for package in packages:
        for name in set(package.__all__) - {"__version__"}:
            path, member = f"{package.__name__}.{name}", getattr(package, name)
            if inspect.isclass(member):
                found[path] = f"class of {member.__mro__[1].__name__}" if _raised(member) else "class"
                found |= {f"{path}.{key}": value for key, value in _members(member).items()}
            elif inspect.ismodule(member):
                found[path] = "module"
            else:
                found[path] = _signature(member) if callable(member) else repr(member)
    return dict(sorted(found.items()))


def _raised(kind):
    return issubclass(kind, Exception)


def _members(kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    members = {name: getattr(kind, name, None) for name in (*dir(kind), *fields)}
    return {
        name: _signature(member) if callable(member) else "attribute"
        for name, member in members.items()
        if not name.startswith("_") and not hasattr(Exception, name)
    }


def commands():
    """Each command's flags, and its positional arguments by their place."""
    (chooser,) = (each for each in build_parser()._actions if isinstance(each, argparse._SubParsersAction))
    found = {}
    for command, parser in chooser.choices.items():
        places = [action for action in parser._actions if not action.option_strings]
        found[command] = {
            flag: {trait: repr(getattr(action, trait)) for trait in _FLAG_TRAITS}
            | {"choices": action.choices and list(action.choices)}
            for action in parser._actions
            for flag in action.option_strings or [f"argument {places.index(action) + 1}"]
        }
    return found


def broken_names(released, current):
    """Why a program that used the released names might now fail or mean something else."""
    for path, old in released.items():
        new = current.get(path)
        if isinstance(old, list) and isinstance(new, list):
            yield from (f"{path}: {fault}" for fault in _broken_parameters(old, new))
        elif new != old:
            yield f"{path} was {old}, and is {new or 'gone'}"


def _broken_parameters(old, new):
    now = {each["name"]: (place, each) for place, each in enumerate(new)}
    for place, before in enumerate(old):
        name = before["name"]
        if name not in now:
            yield f"{name} is gone"
            continue
        new_place, after = now.pop(name)
        if after["kind"] not in (before["kind"], "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is now {after['kind']}"
        if "POSITIONAL" in before["kind"] and new_place != place:
            yield f"{name} has moved"
        if "default" in before and after.get("default") != before["default"]:
            yield f"{name} no longer defaults to {before['default']}"
    for name, (_, added) in now.items():
        if "default" not in added and not added["kind"].startswith("VAR_"):
            yield f"{name} is new and required"


def broken_commands(released, current):
    for command, old_flags in released.items():
        flags = current.get(command, {})
        for flag, old in old_flags.items():
            if (new := flags.get(flag)) is None:
                yield f"{command} {flag} is gone"
                continue
            eased = new | ({"required": "True"} if old["required"] == "True" else {})
            yield from (
                f"{command} {flag} has another {trait}"
                for trait in _FLAG_TRAITS
                if eased[trait] != old[trait]
            )
            if new["choices"] and not (old["choices"] and set(old["choices"]) <= set(new["choices"])):
                yield f"{command} {flag} has lost choices"
        for flag in flags.keys() - old_flags.keys():
            if flags[flag]["required"] == "True":
                yield f"{command} {flag} is new and required"
