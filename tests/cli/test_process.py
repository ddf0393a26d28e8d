"""The command as a real process, with its streams and signals at their worst."""

import os
import signal
import subprocess
import sys

import pytest

from polyobs import Problem, analyze, save_design
from polyobs.cli import terminal
from polyobs.common.progress import Progress

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs pipes, signals and resource limits")

COMMAND = [sys.executable, "-m", "polyobs"]
PIPES = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
FILES = ["d.json", "log.csv"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = Problem(0.5, 1, disturbance=1, noise=1, initial_error=1, states=["水位"])
    save_design(analyze(problem, 0.1), "d.json")
    (tmp_path / "log.csv").write_text("y1\n" + "0.5\n" * 20_000)


def said(stderr):
    """Standard error without the progress that a slow machine adds."""
    return b"".join(line for line in stderr.splitlines(True) if not line.startswith(b"reading the log"))


def test_help_loads_no_numerical_library():
    code = "import sys; from polyobs.cli.main import main\n"
    code += "main(['design', '-h']); sys.exit('scipy' in sys.modules)"
    assert b"--contraction" in subprocess.run([sys.executable, "-c", code], check=True, **PIPES).stdout


def test_a_terminal_that_knows_only_ascii():
    result = subprocess.run(
        [*COMMAND, "verify", "d.json"], env=os.environ | {"PYTHONIOENCODING": "ascii"}, **PIPES
    )
    assert (result.returncode, result.stderr) == (0, b"") and b"\\u6c34\\u4f4d" in result.stdout


def test_a_closed_pipe_ends_it_quietly():
    with subprocess.Popen([*COMMAND, "estimate", *FILES], **PIPES) as process:
        process.stdout.readline()
        process.stdout.close()
        assert (said(process.stderr.read()), process.wait()) == (b"", 141)


@pytest.mark.parametrize("flags", [["-o", "out.csv"], []])
def test_a_full_disk(flags, tmp_path_factory):
    limited = ["sh", "-c", 'ulimit -f 64; exec "$@"', "sh", *COMMAND]
    with open(tmp_path_factory.mktemp("out") / "stdout", "wb") as stdout:
        result = subprocess.run([*limited, "estimate", *FILES, *flags], stdout=stdout, stderr=subprocess.PIPE)
    assert result.returncode == 2 and said(result.stderr).startswith(b"polyobs: error: cannot write")
    assert said(result.stderr).count(b"\n") == 1 and sorted(os.listdir()) == FILES


@pytest.mark.parametrize(
    "number, message", [(signal.SIGINT, b"polyobs: interrupted\n"), (signal.SIGTERM, b"")]
)
def test_an_interruption_leaves_no_file(number, message):
    os.remove("log.csv")
    os.mkfifo("log.csv")
    # A process started in the background inherits a Ctrl-C that is ignored.
    code = "import signal, runpy; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    code += "runpy.run_module('polyobs', run_name='__main__')"
    with subprocess.Popen(
        [sys.executable, "-c", code, "estimate", *FILES, "-o", "out.csv"], **PIPES
    ) as process:
        with open("log.csv", "w") as log:
            log.write("y1\n" + "0.5\n" * 30_000)
            log.flush()
            assert len(os.listdir()) == 3
            process.send_signal(number)
        assert said(process.communicate()[1]) == message and process.returncode == 128 + number
    assert sorted(os.listdir()) == FILES


@pytest.mark.parametrize("on_terminal", [False, True])
def test_progress_goes_to_standard_error_as_text(monkeypatch, capsys, on_terminal):
    monkeypatch.setattr(terminal, "_LINE_DELAY", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: on_terminal)
    monkeypatch.setenv("TERM", "xterm")
    with terminal.progress_display() as progress:
        progress(Progress("[/red] state", 1, 4))
    out, err = capsys.readouterr()
    assert not out and "[/red] state" in err and "25" in err
