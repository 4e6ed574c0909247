"""One self-contained HTML page: findings and warnings first, then sections in the order given."""

from __future__ import annotations

import base64
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hippoage.io.atomic import write_text
from hippoage.io.tables import write_table
from hippoage.report.figures import COLOURS, save_figure
from hippoage.report.formatting import format_cell
from hippoage.report.privacy import ID_COLUMNS, Redactor
from hippoage.report.slices import draw_slices
from hippoage.report.viewer import Layer, pack_layers
from hippoage.stats.findings import Claim, sentences, weigh

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hippoage.io.grid import Grid

Block = dict[str, Any]
PAGE_FILES = ("report.html", "figures", "findings.tsv", "warnings.tsv")


@dataclass
class _Section:
    title: str
    blocks: list[Block] = field(default_factory=list)


class Page:
    """Collects text, tables and figures, then writes them as ``folder/report.html``.

    Every string is shown as text, never as markup. ``warnings`` is read when the page is written,
    so a list that is still growing may be passed. ``simulated`` puts a badge beside the title.
    A page is made to be sent out, so paths and participant ids are taken out of its text. It knows the ids
    in the tables of ``folder``; ``people`` are further tables, whose ids a warning may hold.
    """

    def __init__(
        self,
        title: str,
        folder: Path,
        *,
        warnings: Sequence[str] = (),
        subtitle: str = "",
        simulated: bool = False,
        people: Sequence[pd.DataFrame] = (),
    ) -> None:
        self.folder = Path(folder)
        self._heading = {"title": title, "subtitle": subtitle, "label": "Simulated data" * simulated}
        self._recorded_warnings, self._people = warnings, people
        self.warnings: list[str] = []
        self._findings: list[str | Claim] = []
        self._headlines: list[Block] = []
        self._sections = [_Section("")]
        self._n_figures = 0

    def headline(self, value: str, name: str, note: str = "") -> None:
        """A large number at the very top, such as ``("5.2 y", "mean absolute error")``."""
        self._headlines.append({"value": value, "name": name, "note": note})

    def finding(self, text: str) -> None:
        """A description in one sentence, listed at the top. What rests on a test is a `claim`."""
        self._findings.append(text)

    def claim(self, claim: Claim) -> None:
        """A tested statement, which is a finding if it survives correction with the page's other claims."""
        self._findings.append(claim)

    def state(self, statements: Iterable[str | Claim]) -> None:
        """Several descriptions and claims, in order."""
        self._findings.extend(statements)

    @property
    def findings(self) -> list[str]:
        """The sentences at the top, given the claims made so far."""
        return sentences(self._findings)

    def warning(self, text: str) -> None:
        """A caution, listed at the top before those that the command recorded."""
        self.warnings.append(text)

    def section(self, title: str) -> None:
        """Start a section, which the page's contents list."""
        self._sections.append(_Section(title))

    def heading(self, title: str) -> None:
        """A heading inside the current section."""
        self._add(kind="heading", text=title)

    def text(self, text: str) -> None:
        """A paragraph."""
        self._add(kind="text", text=text)

    def note(self, text: str) -> None:
        """A quiet aside, such as why an analysis was not run."""
        self._add(kind="note", text=text)

    def verdict(self, title: str, passed: bool | None, text: str) -> None:
        """The outcome of a check; ``None`` when it could not decide."""
        state = "undecided" if passed is None else "passed" if passed else "failed"
        self._add(kind="verdict", title=title, state=state, text=text)

    def table(
        self, frame: pd.DataFrame, caption: str = "", *, max_rows: int = 200, decimals: int | None = None
    ) -> None:
        """A table without its index. Rows past ``max_rows`` are counted, not shown."""
        frame = frame.drop(columns=list(ID_COLUMNS), errors="ignore")
        shown = frame.head(max_rows)
        self._add(
            kind="table",
            caption=caption,
            columns=[str(column) for column in frame.columns],
            numeric=[pd.api.types.is_numeric_dtype(dtype) for dtype in frame.dtypes],
            rows=[[format_cell(v, decimals) for v in row] for row in shown.itertuples(index=False)],
            n_hidden=len(frame) - len(shown),
        )

    def figure(self, fig: Figure, name: str, caption: str = "", *, stamp: str = "") -> None:
        """Embed a matplotlib figure, and save it for print as ``figures/NAME.png`` and ``.pdf``.

        A ``stamp`` is a caution that is printed above the figure itself, so that no copy is without it.
        """
        if stamp:
            text = textwrap.fill(stamp, int(14 * fig.get_figwidth()))
            fig.text(0.5, 1, text, ha="center", va="bottom", size=9, color=COLOURS[1], weight="bold")
        png = save_figure(fig, self.folder / "figures", name, tight=bool(stamp))
        self._n_figures += 1
        self._add(
            kind="figure",
            number=self._n_figures,
            name=name,
            caption=caption,
            width_px=round(110 * fig.get_figwidth()),
            png=base64.b64encode(png).decode("ascii"),
        )

    def brain(
        self,
        data: np.ndarray,
        grid: Grid,
        name: str,
        caption: str = "",
        signed: bool = False,
        threshold: float | None = None,
        *,
        unit: str = "",
        background: np.ndarray | None = None,
        stamp: str = "",
    ) -> None:
        """Slices of one 3D map in RAS order, the brain's left on the left.

        Zeros, NaNs and values whose size is under ``threshold`` show what lies beneath:
        ``background`` (on the same grid), or else the MNI template if the grid looks like MNI's.
        """
        fig = draw_slices(data, grid, signed=signed, threshold=threshold, unit=unit, background=background)
        self.figure(fig, name, caption, stamp=stamp)

    def viewer(
        self, layers: Sequence[Layer], grid: Grid, caption: str = "", *, background: np.ndarray | None = None
    ) -> None:
        """An interactive viewer of three linked slices, with a choice of maps. It is not printed."""
        self._add(kind="viewer", caption=caption, data=pack_layers(layers, grid, background))

    def write(self) -> Path:
        """Write ``report.html``, with ``findings.tsv`` and the unabridged ``warnings.tsv``; return the first's path."""
        import jinja2

        redactor = Redactor.of(self.folder, self._people)
        claims = weigh([one for one in self._findings if isinstance(one, Claim)])
        warnings = list(dict.fromkeys([*self.warnings, *self._recorded_warnings]))
        shown = [redactor.warning(text) for text in warnings]
        write_table(self.folder / "findings.tsv", claims)
        write_table(self.folder / "warnings.tsv", pd.DataFrame({"warning": warnings}))
        environment = jinja2.Environment(
            loader=jinja2.FunctionLoader(_asset),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        environment.filters |= {"prose": redactor.prose, "cell": redactor.paths}
        html = environment.get_template("page.html").render(
            **self._heading,
            headlines=self._headlines,
            findings=self.findings,
            n_claims=len(claims),
            alpha=max((one.alpha for one in self._findings if isinstance(one, Claim)), default=0),
            warnings=list(dict.fromkeys(shown)),
            abridged=shown != warnings,
            sections=[section for section in self._sections if section.blocks],
            has_viewer=any(block["kind"] == "viewer" for s in self._sections for block in s.blocks),
        )
        path = self.folder / "report.html"
        write_text(path, html)
        return path

    def _add(self, **block: Any) -> None:
        self._sections[-1].blocks.append(block)


def _asset(name: str) -> str:
    return (resources.files("hippoage.report") / "assets" / name).read_text(encoding="utf-8")
