"""Every example in the README and the manual runs, and so does every script."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from docs.hooks.maths import mathml
from polyobs.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r'^```(\w*)(?: title="([^"]+)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)


def run_command(line):
    words = shlex.split(line, comments=True)
    status = 1 if "exit status 1" in line else 0
    assert main(words[1:]) == status, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for language, title, code in BLOCK.findall(text):
        if title:
            Path(title).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "sh":
            for command in re.split(r"\n|&&", code.replace("\\\n", " ")):
                if command.strip().removeprefix(".venv/bin/").startswith("polyobs "):
                    run_command(command)
    for link in re.findall(r"\]\(([^)#]+)[^)]*\)", re.sub("`[^`]*`", "", BLOCK.sub("", text))):
        assert (page.parent / link).exists(), link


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
