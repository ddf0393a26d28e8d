"""A MkDocs hook that turns TeX into MathML, which browsers draw with no script and no network."""

import html
import logging
import re
from typing import Any

from latex2mathml.converter import convert

_LOG = logging.getLogger("mkdocs.hooks.maths")

# What pymdownx.arithmatex makes of $…$ and of $$…$$.
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\([(\[])(.*?)\\[)\]]</\1>', re.DOTALL)

# latex2mathml prints a command that it does not know, and an & outside a table, as they stand.
_LEFT_OVER = re.compile(r"\\[A-Za-z]+|&(?=<)")

# It takes : and ± for letters, which get no space round them.
_OPERATOR = re.compile(r"<mi>(:|&#x000B1;)</mi>")

# Code and MathML, in which a dollar sign is meant.
_VERBATIM = re.compile(r"<(code|math)\b.*?</\1>", re.DOTALL)


def mathml(tex: str, *, block: bool) -> str:
    """The formula as MathML. Raises ValueError if a part of it was not understood."""
    try:
        result = convert(tex.replace("{aligned}", "{align*}"), display="block" if block else "inline")
    except Exception as error:  # latex2mathml's errors have no common base class
        raise ValueError(type(error).__name__) from error
    if unknown := _LEFT_OVER.search(result):
        raise ValueError(f"{unknown[0]} is not supported here")
    return _OPERATOR.sub(r"<mo>\1</mo>", result)


def on_page_content(content: str, page: Any, **_: Any) -> str:
    def rendered(found: re.Match[str]) -> str:
        tag, tex = found[1], html.unescape(found[3])
        try:
            return f'<{tag} class="formula">{mathml(tex, block=found[2] == "[")}</{tag}>'
        except ValueError as error:
            _LOG.warning("%s: cannot render %s: %s", page.file.src_uri, tex, error)
            return found[0]

    content = _FORMULA.sub(rendered, content)
    if stray := re.search(r"\$.{0,40}", _VERBATIM.sub("", content)):
        advice = "put blank lines round $$…$$, and no space just inside $…$"
        _LOG.warning("%s: %r was not read as maths: %s", page.file.src_uri, stray[0], advice)
    return content
