"""The paragraphs of --help: what each command does, and what its output means."""

import argparse
import textwrap

from polyobs.files.examples import example_names

_BOUNDS = """
The error is guaranteed to be within the peak bound at every step, and within the steady bound in the long
run, once the initial error has died out.
"""
_FLOOR = """
A floor is a worst-case error that no estimator of any kind can improve on. The gap is how far an error
bound is above its floor, so a small gap means that little is left to gain.
"""
_ROWS = """
Each row of the result has the time; each estimate, with the lower and upper end of an interval that holds
its true value; and 'consistent', which is 0 where the sample contradicts the model and its stated bounds.
"""

OVERVIEW = f"""
State estimators whose error is guaranteed. You give a plant and hard bounds on its disturbance, noise and
initial error, and polyobs gives intervals that hold the true state.

A design is a fixed estimator whose error bounds are proved before it runs. Tracking needs no design, and
computes each interval from the data.

{_FLOOR}
"""

# For each command, the paragraphs that come before its flags, and a typical call.
COMMANDS = {
    "design": (
        f"""
        Design an estimator for a plant, prove bounds on its error, and print them. A flag overrides the
        [design] table of the problem file.

        {_BOUNDS}

        {_FLOOR}
        """,
        "dc-motor -o motor.json",
    ),
    "verify": (
        f"""
        Prove the error bounds in a design file again, from its plant and its coefficients alone.

        {_BOUNDS}
        """,
        "motor.json",
    ),
    "compare": (
        f"""
        Design an estimator by each method, and print their error bounds beside those of the Kalman filter.

        {_BOUNDS}

        {_FLOOR}
        """,
        "dc-motor",
    ),
    "estimate": (
        f"""
        Verify a design, and run it over a measured log whose rows are evenly spaced in time.

        {_ROWS}
        """,
        "motor.json log.csv -o estimates.csv",
    ),
    "track": (
        f"""
        Compute the range of each state that is compatible with a measured log (set-membership estimation).
        It needs no design, and the log may have gaps, outliers and uneven times.

        {_ROWS} Such a sample is left unused. The last column, 'since', is the first sample (from 0) that the
        row relies on. It changes when repeated contradictions make the tracker start again.
        """,
        "dc-motor log.csv -o estimates.csv",
    ),
    "calibrate": (
        """
        Find bounds on the disturbance, the noise and the initial error with which the plant explains a
        measured log. A bound from data is evidence and not proof: another log may need a larger one.
        """,
        "plant.toml log.csv -o calibrated.toml",
    ),
    "simulate": (
        f"""
        Simulate a design many times, and check that every error stays within its error bound.

        {_BOUNDS}

        {_FLOOR}
        """,
        "motor.json --sampling worst",
    ),
    "export": (
        """
        Verify a design, and write it as a C99 source file and a header. The code allocates no memory, and
        returns the estimates with their guaranteed intervals.
        """,
        "motor.json -o motor.c",
    ),
}

EXIT_STATUS = "The exit status is 0 on success, 1 if a check fails, and 2 for bad input."


def examples() -> str:
    """A sentence that lists the shipped problems."""
    return f"These example problems can be named in place of a file: {', '.join(example_names())}."


class Paragraphs(argparse.HelpFormatter):
    """Keeps paragraphs apart, and breaks no line inside a hyphenated name or flag."""

    def _split_lines(self, text: str, width: int) -> list[str]:
        return textwrap.wrap(" ".join(text.split()), width, break_on_hyphens=False)

    def _fill_text(self, text: str, width: int, indent: str) -> str:
        paragraphs = (self._split_lines(part, width - len(indent)) for part in text.split("\n\n"))
        return textwrap.indent("\n\n".join("\n".join(lines) for lines in paragraphs if lines), indent)
