"""TOML and JSON, parsed within limits; JSON written; and tables whose keys are checked."""

import json
import math
import re
import tomllib
from collections.abc import Collection, Iterable
from itertools import accumulate, islice
from typing import Any

import numpy as np

from polyobs.errors import InputError, LimitError
from polyobs.files.text import folded
from polyobs.model.matlab_syntax import quoted
from polyobs.model.options import suggestion

MAX_NESTING = 16
MAX_VALUES = 5_000_000
MAX_CONTAINERS = 500_000
# tomllib takes kilobytes for a key, and a hundred bytes for each digit of a number.
MAX_TOML_CONTAINERS = 20_000
_LONG_WORD = re.compile(r"(?<!\w)\w{1000}")

# A string's closing quote is optional, so that no match fails and the search stays linear.
_BASIC = r'"(?:[^"\\\n]++|\\.)*+"?'
_JSON_TEXT = re.compile(_BASIC)
_TOML_TEXT = re.compile(
    r'"""(?:[^"\\]++|\\[\s\S]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    rf"|{_BASIC}|'[^'\n]*+'?|#.*"
)
_LONG_DOTTED_KEY = re.compile(rf"(?:\.[\w \t-]*+){{{MAX_NESTING}}}")
_FENCED = re.compile(r"\s*+```\w*+(.*)```\s*+", re.DOTALL)


def parse_json(text: str) -> dict[str, Any]:
    """The table that a JSON text holds."""
    text = _tidied(text)
    require_modest(text)
    try:
        table = json.loads(text, object_pairs_hook=distinct)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(
            f"not valid JSON at line {error.lineno}, column {error.colno} ({error.msg}), near "
            f"{quoted(text[max(0, error.pos - 15) : error.pos + 20])}: JSON takes plain double quotes and "
            f"decimal points, and no comment or trailing comma"
        ) from None
    except ValueError:
        raise InputError("a number has thousands of digits: write it with an exponent") from None
    if not isinstance(table, dict):
        raise InputError('the JSON is not a table: write {"key": value, ...}')
    return table


def parse_toml(text: str) -> dict[str, Any]:
    """The table that a TOML text holds."""
    text = _tidied(text)
    require_modest(text, toml=True)
    try:
        return tomllib.loads(_with_loose_keys_quoted(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"not valid TOML: {str(error)[:200]}{_toml_hint(text, str(error))}") from None


def json_text(value: Any, indent: str = "") -> str:
    """Strict JSON in ASCII, with a line for each key and each row of a matrix. None is left out."""
    inner = indent + " "
    if isinstance(value, dict):
        lines = [f"{inner}{json.dumps(k)}: {json_text(v, inner)}" for k, v in value.items() if v is not None]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.ndim > 1):
        return "[\n" + ",\n".join(inner + json_text(part, inner) for part in value) + f"\n{indent}]"
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list):
        value = [entry if math.isfinite(entry) else str(entry) for entry in value]
    return json.dumps(value, allow_nan=False)


def require_modest(text: str, *, toml: bool = False) -> None:
    """Refuse a text that would parse into too many objects, or too deep ones."""
    if sum(map(text.count, ",\"'#\n")) > MAX_VALUES:
        raise LimitError(f"the file is past the limit of {MAX_VALUES:,} values and lines: make it smaller")
    bare = (_TOML_TEXT if toml else _JSON_TEXT).sub("", text)
    most = MAX_TOML_CONTAINERS if toml else MAX_CONTAINERS
    too_many = max(sum(map(bare.count, "[{=:")), sum(map(bare.count, "]}"))) > most
    brackets = islice(re.finditer(r"[][{}]", bare), 1000 if too_many else None)
    depth = max(accumulate(1 if bracket[0] in "[{" else -1 for bracket in brackets), default=0)
    if depth > MAX_NESTING or (toml and _LONG_DOTTED_KEY.search(bare)):
        raise LimitError(f"the file is nested past the limit of {MAX_NESTING} levels: check its brackets")
    if too_many:
        raise LimitError(f"the file is past the limit of {most:,} lists and keys: make it smaller")
    if toml and _LONG_WORD.search(bare):
        raise LimitError("a key or a number is past the limit of 999 characters: shorten it")


def distinct(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """A table of the pairs, none of whose keys may repeat."""
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise InputError(f"the key {quoted(key)} is given twice: keep one")
        table[key] = value
    return table


def known_keys(table: Any, known: Collection[str], name: str = "") -> dict[str, Any]:
    """The table called `name`, with each key in its usual spelling and without its nulls."""
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table, with the keys {', '.join(known)}")
    usual = {folded(key): key for key in known}
    for key in table:
        if folded(key) not in usual:
            where = f" in {name}" if name else ""
            raise InputError(f"unknown key {quoted(key)}{where}: {suggestion(folded(key), known)}")
    spelt = distinct((usual[folded(key)], value) for key, value in table.items())
    return {key: value for key, value in spelt.items() if value is not None}


def require_keys(table: Collection[str], keys: Iterable[str], name: str = "") -> None:
    """Refuse a table that lacks one of the keys."""
    for key in keys:
        if key not in table:
            raise InputError(f"{key} is missing{f' in {name}' if name else ''}: add it")


def _tidied(text: str) -> str:
    """The text without what editors and web pages add: odd line ends and spaces, and a code fence."""
    if not text or text.isspace():
        raise InputError("the file is empty: check that it was saved")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").lstrip("\ufeff")
    fenced = _FENCED.fullmatch(text) if "```" in text[:100] else None
    return fenced[1] if fenced else text


def _with_loose_keys_quoted(text: str) -> str:
    """TOML in which `initial error = 1` is valid."""
    return re.sub(r"(?im)^([ \t]*+)(initial[ \t]++error)(?=[ \t]*+=)", r'\1"\2"', text)


def _toml_hint(text: str, message: str) -> str:
    where = re.search(r"\(at line (\d+), column \d+\)$", message)
    line = text.rstrip().rpartition("\n")[2] if where is None else text.split("\n")[int(where[1]) - 1]
    if "overwrite" in message or "twice" in message:
        remedy = "this key is given twice, so keep one"
    elif re.search(r";|\[[^,\"']{0,200}\d +[-\d]", line[:1000]):
        remedy = 'put a matrix typed as in MATLAB in quotes, as in A = "[1 0; 0 1]"'
    elif re.search(r"= *-?\d+,\d", line[:1000]):
        remedy = "write numbers with a decimal point, not a comma"
    else:
        remedy = "write key = value, with text in plain quotes and numbers such as 0.5 or inf"
    return f", in {quoted(line.strip())}: {remedy}"
