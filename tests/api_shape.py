"""The public API and the command line as plain data. `python -m tests.api_shape` prints it for a release."""

import dataclasses
import inspect
import json

import typer

import jaxrb
from jaxrb.cli.app import app


def parameters(function):
    """Each parameter's name, its kind, and its default as text."""
    return [
        [one.name, one.kind.name, None if one.default is one.empty else repr(one.default)]
        for one in inspect.signature(function).parameters.values()
    ]


def describe():
    calls, fields, commands = {}, {}, {}
    for name in jaxrb.__all__:
        thing = getattr(jaxrb, name)
        if dataclasses.is_dataclass(thing):
            fields[name] = [field.name for field in dataclasses.fields(thing) if field.name[0] != "_"]
        if inspect.isclass(thing):
            methods = inspect.getmembers(thing, inspect.isfunction)
            calls |= {f"{name}.{key}": parameters(method) for key, method in methods if key[0] != "_"}
        if not inspect.isclass(thing) or (inspect.isfunction(thing.__init__) and "Policy" not in name):
            calls[name] = parameters(thing)
    for name, command in typer.main.get_command(app).commands.items():
        commands[name] = {one.opts[0]: None if one.required else repr(one.default) for one in command.params}
    return {"names": sorted(jaxrb.__all__), "calls": calls, "fields": fields, "commands": commands}


if __name__ == "__main__":
    print(json.dumps(describe()))
