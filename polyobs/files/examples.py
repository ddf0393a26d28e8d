"""The problems that ship with polyobs. This module loads no numerical library, so --help can list them."""

from pathlib import Path

EXAMPLES = Path(__file__).parent.parent / "examples"


def example_names() -> list[str]:
    """The names of the shipped examples."""
    return sorted(file.stem for file in EXAMPLES.glob("*.toml"))
