"""The look that figures share, and saving them."""

from __future__ import annotations

import io
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hippoage.io.atomic import safe_name, write_bytes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
GREY = "#7b8591"
_DPI = 200


def new_figure(
    rows: int = 1, columns: int = 1, *, width: float = 8.4, height: float = 3.2, **shared: Any
) -> tuple[Figure, Any]:
    """Like ``pyplot.subplots`` (sizes in inches), in the pages' style and with no global state."""
    import matplotlib as mpl
    from matplotlib.figure import Figure
    from matplotlib.rcsetup import cycler

    style: Any = {
        "font.size": 9,
        "axes.edgecolor": GREY,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.prop_cycle": cycler(color=COLOURS),
    }
    with mpl.rc_context(style):
        fig = Figure(figsize=(width, height), layout="constrained")
        axes = fig.subplots(rows, columns, **shared)
    for ax in fig.axes:
        ax.tick_params(labelsize=8, color=GREY)
    return fig, axes


def save_figure(fig: Figure, folder: Path, name: str, *, tight: bool = False) -> bytes:
    """Write ``folder/NAME.png`` and ``.pdf``, and return the PNG. `tight` takes in text beyond the edges."""
    import matplotlib as mpl

    png, pdf = io.BytesIO(), io.BytesIO()
    style: Any = {"text.parse_math": False, "text.usetex": False, "savefig.bbox": "tight" if tight else None}
    style["pdf.fonttype"] = (
        42  # Text stays editable, and many journals refuse matplotlib's usual Type 3 fonts.
    )
    with mpl.rc_context(style), warnings.catch_warnings():
        # A name in a script that the font lacks is still legible in the page's tables.
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        warnings.filterwarnings("ignore", message="constrained_layout not applied")
        _keep_text_literal(fig)
        _shrink_headings(fig)
        fig.savefig(png, format="png", dpi=_DPI, facecolor="white")
        fig.set_layout_engine(None)
        fig.savefig(pdf, format="pdf", dpi=300, metadata={"CreationDate": None})
    for suffix, content in (("png", png), ("pdf", pdf)):
        write_bytes(folder / f"{safe_name(name)}.{suffix}", content.getvalue())
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close(fig)
    return png.getvalue()


def _shrink_headings(fig: Figure) -> None:
    """Titles take their size from the global style, which `new_figure` leaves alone."""
    for ax in fig.axes:
        ax.title.set_fontsize(min(float(ax.title.get_fontsize()), 9.5))


def _keep_text_literal(fig: Figure) -> None:
    """Stop ``$...$`` in a site's or a column's name from being typeset as a formula."""
    from matplotlib.text import Text
    from matplotlib.ticker import FuncFormatter, LogFormatter

    for ax in fig.axes:
        for axis in (ax.xaxis, ax.yaxis):
            # Logarithmic axes label their ticks with formulas of their own.
            if isinstance(axis.get_major_formatter(), LogFormatter):
                axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            if isinstance(axis.get_minor_formatter(), LogFormatter):
                axis.set_minor_formatter(LogFormatter())
    for text in fig.findobj(Text):
        text.set_parse_math(False)
