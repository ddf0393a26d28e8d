"""Every public function, class and method explains its arguments and its result, and has an example.

The examples themselves run as doctests.
"""

import ast
import builtins
import doctest
import inspect
import re

import pytest

import polyobs
from polyobs.policies.estimator import Estimator
from polyobs.policies.noise_free import NoiseFreeObserver
from polyobs.reconstruction.deadbeat_observer import DeadbeatObserver
from polyobs.reconstruction.lpv_observer import LpvObserver

OPERATOR = re.compile(r"__(r?(add|sub|mul|matmul|and|or|truediv)|neg|contains|eq|le|ge|lt|gt|call)__")
# Users get these from a function, and never make one.
RESULTS = (Estimator, DeadbeatObserver, LpvObserver)
LONGEST_TYPE = 80


def methods_of(cls):
    for name, member in inspect.getmembers(cls):
        written = inspect.isroutine(member) and (getattr(member, "__module__", "") or "").startswith(
            "polyobs"
        )
        generated = written and member.__code__.co_filename.startswith("<")
        if written and not generated and (not name.startswith("_") or OPERATOR.fullmatch(name)):
            yield f"{cls.__name__}.{name}", member


NAMED = {name: getattr(polyobs, name) for name in polyobs.__all__}
NAMED |= {f"plot.{name}": getattr(polyobs.plot, name) for name in polyobs.plot.__all__}
CLASSES = [value for value in NAMED.values() if inspect.isclass(value) and not issubclass(value, Exception)]
PUBLIC = {name: value for name, value in NAMED.items() if value in CLASSES or not inspect.isclass(value)}
PUBLIC |= {name: method for cls in (*CLASSES, *RESULTS) for name, method in methods_of(cls)}
# The methods of this base class only refuse.
PUBLIC = {name: value for name, value in PUBLIC.items() if value not in vars(NoiseFreeObserver).values()}


def sections_of(value):
    summary, *rest = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(value.__doc__ or ""), flags=re.M)
    return {"Summary": summary} | dict(zip(rest[::2], rest[1::2], strict=True))


def entries_of(section):
    """The text of each name in a list of parameters or attributes."""
    entries = re.findall(r"^(\S[^:\n]*)(.*(?:\n +.*)*)", section, flags=re.M)
    return {name.strip(" *"): text for names, text in entries for name in names.split(",")}


def unknown_names(examples):
    """The names that an example needs beyond `import numpy as np` and `from polyobs import *`."""
    code = "".join(example.source for example in doctest.DocTestParser().get_examples(examples))
    used, known = set(), {"np", *polyobs.__all__, *dir(builtins)}
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Name):
            (used if isinstance(node.ctx, ast.Load) else known).add(node.id)
        known |= {getattr(node, key, None) for key in ("name", "asname", "arg")}
    return sorted(used - known)


def faults_of(value):
    sections, signature = sections_of(value), inspect.signature(value)
    described = entries_of(sections.get("Parameters", ""))
    if inspect.isclass(value):
        described = entries_of(sections.get("Attributes", "")) | described
    if not sections["Summary"].strip():
        yield "no summary"
    if ">>>" not in sections.get("Examples", ""):
        yield "no example"
    yield from (f"the example needs {name}" for name in unknown_names(sections.get("Examples", "")))
    parameters = [] if value is polyobs.Policy else signature.parameters.values()
    types = [signature.return_annotation, *(parameter.annotation for parameter in parameters)]
    if any(len(inspect.formatannotation(each)) > LONGEST_TYPE for each in types):
        yield "help() shows expanded types: add `from __future__ import annotations`"
    if OPERATOR.fullmatch(value.__name__):
        return
    for name, annotation in ((each.name, str(each.annotation)) for each in parameters if each.name != "self"):
        if name not in described:
            yield f"{name} is not described"
        elif "ArrayLike" in annotation and not re.search(r"\(.*,.*\)|half-width", described[name]):
            yield f"{name} has no shape"
    has_result = not inspect.isclass(value) and signature.return_annotation not in (None, "None")
    if has_result and "Returns" not in sections:
        yield "no Returns"


@pytest.mark.parametrize("name", PUBLIC)
def test_the_docstring_is_complete(name):
    assert list(faults_of(PUBLIC[name])) == []


@pytest.mark.parametrize("cls", CLASSES, ids=lambda cls: cls.__name__)
def test_properties_are_described(cls):
    attributes = entries_of(sections_of(cls).get("Attributes", ""))
    for name, member in inspect.getmembers(cls, lambda member: hasattr(member, "__get__")):
        assert name.startswith("_") or member.__doc__ or name in attributes, name


def test_each_fault_is_found():
    def poor(gain: "ArrayLike", steps: int) -> float:  # noqa: F821
        """A summary.

        Parameters
        ----------
        gain : array_like

        Examples
        --------
        >>> hidden(np.eye(2))  # doctest: +SKIP
        """

    expected = ["the example needs hidden", "gain has no shape", "steps is not described", "no Returns"]
    assert list(faults_of(poor)) == expected
