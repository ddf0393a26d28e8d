"""The public names, arguments and flags are promises. surface.txt lists them; lines may only be added."""

import argparse
import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import polyobs
from docs.hooks import reference
from polyobs.cli.arguments import parser


def arguments(name, function):
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        place = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"position {position}"
        default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
        if parameter.name != "self":
            yield f"{name}({parameter.name}{default}) {place}"


def surface():
    named = {name: getattr(polyobs, name) for name in polyobs.__all__}
    named |= {f"plot.{name}": getattr(polyobs.plot, name) for name in polyobs.plot.__all__}
    for name, value in named.items():
        yield name
        if inspect.isclass(value) and issubclass(value, Exception):
            yield from (f"{name} is a {base.__name__}" for base in value.__bases__)
            continue
        if value is not polyobs.Policy:
            yield from arguments(name, value)
        if inspect.isclass(value):
            for member in sorted({*dir(value), *getattr(value, "__dataclass_fields__", ())}):
                if not member.startswith("_"):
                    yield f"{name}.{member}"
                    if inspect.isfunction(method := getattr(value, member, None)) or inspect.ismethod(method):
                        yield from arguments(f"{name}.{member}", method)
    commands = next(a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, options in commands.choices.items():
        yield from (
            f"polyobs {command} {flag}" for action in options._actions for flag in action.option_strings
        )


def test_the_surface_is_the_promised_one():
    assert list(surface()) == Path(__file__).with_name("surface.txt").read_text(encoding="utf-8").splitlines()


def test_every_name_is_documented_and_visible_to_type_checkers():
    tree = ast.parse(Path(polyobs.__file__).read_text(encoding="utf-8"))
    typed = {
        alias.name for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) for alias in node.names
    }
    assert typed == {*polyobs.__all__, "plot"}
    listed = reference.index()
    for name in [*polyobs.__all__, *(f"plot.{name}" for name in polyobs.plot.__all__)]:
        assert re.search(rf"#polyobs\.{name}\) \| \S", listed), name


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="no attribute 'desing'"):
        _ = polyobs.desing


def test_importing_and_designing_load_no_heavy_library():
    program = (
        "import sys; from polyobs import *; design(load_problem('dc-motor')).verify();"
        "print(*{'cvxpy', 'matplotlib', 'sympy', 'dask', 'distributed', 'control'} & set(sys.modules))"
    )
    assert (
        subprocess.run([sys.executable, "-c", program], capture_output=True, check=True).stdout.strip() == b""
    )
