"""What programs can rely on, as one line for each name, argument, flag, setting and route.

tests/fixtures/released-surface.txt holds these lines for release 0.1.0.
"""

import argparse
import dataclasses
import inspect
import runpy
import sys
from importlib import import_module
from unittest import mock

from pydantic_settings import BaseSettings

_PROTOCOLS = ("__init__", "__enter__", "__exit__", "__aenter__", "__aexit__")


def public_objects():
    """The classes and functions of the public modules, by their dotted names."""
    for name in ("dynpbdw", "dynpbdw.errors", "dynpbdw_client"):
        module = import_module(name)
        own = [key for key, value in vars(module).items() if getattr(value, "__module__", None) == name]
        for key in getattr(module, "__all__", own):
            if not key.startswith("_") and not inspect.ismodule(getattr(module, key)):
                yield f"{name}.{key}", getattr(module, key)


def python_names():
    for name, value in public_objects():
        yield name
        if not inspect.isclass(value):
            yield from _arguments(name, value)
        elif issubclass(value, Exception):
            yield f"{name} has code {value.code} and status {value.status}"
            yield from (f"{name} is a {base.__name__}" for base in value.__mro__[1:-3])
        else:
            yield from _members(name, value)


def _members(name, kind):
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for key in sorted({*dir(kind), *fields, *inspect.get_annotations(kind)}):
        if not key.startswith("_") or key in _PROTOCOLS:
            yield f"{name}.{key}"
            if inspect.isfunction(member := getattr(kind, key, None)) or inspect.ismethod(member):
                yield from _arguments(f"{name}.{key}", member)
    yield f"{name} leaves to subclasses: {', '.join(sorted(getattr(kind, '__abstractmethods__', ())))}"


def _arguments(name, function):
    parameters = [one for one in inspect.signature(function).parameters.values() if one.name != "self"]
    required = [one.name for one in parameters if one.default is one.empty]
    yield f"{name} {'awaits' if inspect.iscoroutinefunction(function) else 'needs'} ({', '.join(required)})"
    for index, one in enumerate(parameters):
        default = "" if one.default is one.empty else f"={one.default!r}"
        yield f"{name} takes {one.name}{default}"
        if one.kind is one.POSITIONAL_OR_KEYWORD:
            yield f"{name} takes {one.name} in place {index + 1}"


def flags():
    yield from _flags("dynpbdw-server", _parser("dynpbdw.server"))
    yield from _flags("dynpbdw", _parser("dynpbdw_client"))
    for command in _subcommands(_parser("dynpbdw_client")):
        yield from _flags(f"dynpbdw {command}", _subcommands(_parser("dynpbdw_client", command))[command])


class _Parsing(BaseException):
    pass


def _parser(module, *arguments):
    """The parser that `python -m module arguments` builds."""

    def stop(parser, *_):
        raise _Parsing(parser)

    with (
        mock.patch.object(argparse.ArgumentParser, "parse_args", stop),
        mock.patch.object(sys, "argv", [module, *arguments]),
    ):
        try:
            runpy.run_module(module, run_name="__main__")
        except _Parsing as parsing:
            return parsing.args[0]
    raise AssertionError(f"{module} parsed no arguments")


def _subcommands(parser):
    return next(one.choices for one in parser._actions if isinstance(one, argparse._SubParsersAction))


def _spellings(action):
    return action.option_strings or ["COMMAND" if action.dest == argparse.SUPPRESS else action.dest]


def _flags(command, parser):
    for action in parser._actions:
        for flag in _spellings(action):
            yield f"{command} {flag}" + ("" if action.nargs == 0 else " VALUE")
            yield from (f"{command} {flag} {choice}" for choice in action.choices or ())
    required = [_spellings(one) for one in parser._actions if one.required and one.nargs != "*"]
    yield f"{command} needs ({', '.join(names[0] for names in required)})"


def settings():
    _parser("dynpbdw.server")
    for kind in BaseSettings.__subclasses__():
        if kind.__module__.startswith("dynpbdw."):
            yield from (f"DYNPBDW_{name.upper()}" for name in kind.model_fields)


def routes(openapi):
    for path, methods in openapi["paths"].items():
        for method, operation in methods.items():
            route = f"{method.upper()} {path}"
            yield route
            yield from (f"{route} takes {one['name']}" for one in operation.get("parameters", ()))
