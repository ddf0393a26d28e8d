"""`polyobs verify`."""

from argparse import Namespace

from polyobs.cli import common
from polyobs.cli.common import up
from polyobs.cli.terminal import say, say_table
from polyobs.errors import NumericalError, VerificationError
from polyobs.files.design_file import load_design


def run(arguments: Namespace) -> bool:
    """Prove a saved design's claims again."""
    d = load_design(arguments.design)
    common.check_outputs([arguments.design], arguments.output, plot=arguments.plot)
    try:
        common.verify(d)
    except (VerificationError, NumericalError) as error:
        common.publish({"verified": False, "reason": str(error)} | common.description(d), arguments)
        raise
    common.draw(arguments.plot, "plot_design", d)
    if common.publish({"verified": True, "reason": None} | common.description(d), arguments):
        say(common.title(d))
        rows = zip(d.names, map(up, d.steady_bound), map(up, d.peak_bound), strict=True)
        say_table(["state", "steady bound", "peak bound"], list(rows))
        say(common.BOUND_LEGEND)
        say("Verified: these error bounds were proved again from the plant and the estimator alone.")
    return True
