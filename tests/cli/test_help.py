import re
import shlex

import pytest

from polyobs.cli.arguments import parser
from polyobs.cli.main import main
from polyobs.files.examples import example_names

COMMANDS = next(action.choices for action in parser()._actions if action.dest == "command")


@pytest.mark.parametrize("command", [None, *COMMANDS])
def test_help_lists_the_examples_and_explains_the_floor(command, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    assert main([command, "--help"] if command else ["--help"]) == 0
    text = capsys.readouterr().out
    if command is None or "PROBLEM" in text:
        assert [name for name in example_names() if name not in text] == []
    assert "floor" not in text or "A floor is" in text
    call = re.search(r"^(?:Try|Example): polyobs (.*)", text, flags=re.MULTILINE)[1]
    assert parser().parse_args(shlex.split(call)).command == (command or "design")
