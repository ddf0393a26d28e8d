"""Saving a figure."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

from polyobs.common.atomic import FilePath, as_path, atomic_write
from polyobs.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("png", "svg", "pdf", "eps", "jpg", "jpeg", "tif", "tiff", "webp")


def figure_format(path: FilePath) -> str:
    """The image format that a file's name asks for."""
    suffix = as_path(path).suffix.lower().removeprefix(".")
    if suffix not in FORMATS:
        raise InputError(
            f"cannot tell an image format from {str(path)!r}: end the name in .{', .'.join(FORMATS)}"
        )
    return suffix


def save_figure(figure: Figure, path: FilePath) -> None:
    """Write a figure whole or not at all, in the format of the file's suffix.

    Parameters
    ----------
    figure : matplotlib.figure.Figure
    path : str or path
        It ends in .png, .svg, .pdf, .eps, .jpg, .tif or .webp.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from polyobs import design, load_problem, plot
    >>> figure = plot.plot_design(design(load_problem("dorea-pimenta")))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     plot.save_figure(figure, pathlib.Path(folder, "sets.png"))
    """
    kind = figure_format(path)
    with atomic_write(path, binary=True) as stream, warnings.catch_warnings():
        # A character of a name that the font lacks is drawn as a box.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure.savefig(stream, format=kind, dpi=150)
