"""Every example in the README and the manual runs, and so does every script."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from docs.hooks.maths import mathml
from experiments import tutorial_log
from polyobs.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w*)(?: title="([^"]+)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)
DECIMAL = re.compile(r"\d+\.\d+")


def run_command(line):
    """Run polyobs, the C compiler or a program that it made. Installing and testing have their own tests."""
    program, *arguments = shlex.split(line, comments=True) or [""]
    if program.removeprefix(".venv/bin/") == "polyobs":
        assert main(arguments) == (1 if "exit status 1" in line else 0), line
    elif program == "cc" or (program.startswith("./") and program != "./run-tests"):
        subprocess.run([program, *arguments], check=True)


def is_printed(line, printed):
    """Whether a printed line has these words, and these numbers but for what another processor may change."""

    def parts(text):
        return " ".join(DECIMAL.sub("#", text).split()), [float(number) for number in DECIMAL.findall(text)]

    words, numbers = parts(line)
    slack = [0.1 if line[found.end() :].startswith(" %") else 0 for found in DECIMAL.finditer(line)]
    return any(
        others == words and np.allclose(figures, numbers, rtol=0.005, atol=slack)
        for others, figures in map(parts, printed.splitlines())
    )


def test_a_quoted_line_must_match():
    assert is_printed("speed 0.0818 0.18 %", "angle 1.0 0.1 %\nspeed   0.08181  0.21 %")
    for wrong in ("speed 0.083 0.18 %", "speed 0.0818 0.4 %", "angle 0.0818 0.18 %"):
        assert not is_printed(wrong, "speed   0.08181  0.21 %")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "example"}
    printed = ""
    for language, title, code in BLOCK.findall(text):
        if language != "output":
            printed = ""
        if title:
            Path(title).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "sh":
            for command in re.split(r"\n|&&", code.replace("\\\n", " ")):
                run_command(command)
        elif language == "output":
            assert [line for line in code.splitlines() if not is_printed(line, printed)] == [], printed
        printed += "".join(capfd.readouterr())
    for link in re.findall(r"\]\(([^)#]+)[^)]*\)", re.sub("`[^`]*`", "", BLOCK.sub("", text))):
        assert (page.parent / link).exists(), link


def test_the_tutorial_quotes_the_log_that_its_simulation_gives():
    log = tutorial_log.LOG.read_text(encoding="utf-8")
    assert log == tutorial_log.simulated_log()
    assert "\n".join(log.splitlines()[:5]) in (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in PAGES[2:] if f"(docs/{page.name})" not in readme] == []


def test_the_site_lists_every_page():
    navigation = (ROOT / "mkdocs.yml").read_text(encoding="utf-8")
    assert [page.name for page in PAGES[2:] if f" {page.name}" not in navigation] == []


def test_maths_is_rendered_or_refused():
    assert "<mfrac>" in mathml(r"\frac{a}{b}", block=False)
    assert mathml(r"\begin{aligned} a &= b \\ c &< d \end{aligned}", block=True).count("<mtr>") == 2
    for tex in (r"\nosuchcommand x", r"\left( x", "a & b"):
        with pytest.raises(ValueError):
            mathml(tex, block=True)


@pytest.mark.parametrize("script", sorted((ROOT / "scripts").glob("*.py")), ids=lambda script: script.name)
def test_scripts_run(script, tmp_path):
    done = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout
