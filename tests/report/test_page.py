import numpy as np
import pandas as pd
import pytest

from hippoage.io.grid import Grid
from hippoage.io.mask import Mask
from hippoage.io.template import fits_template, looks_like_mni, template_at
from hippoage.report.figures import new_figure
from hippoage.report.formatting import format_cell
from hippoage.report.page import Page
from hippoage.report.slices import draw_slices
from hippoage.report.surface import draw_surfaces, sample_cortex
from hippoage.report.viewer import Layer

MARKUP = "</script><script>alert(1)</script>"


def grid_from(shape, steps_mm, first_mm):
    return Grid.from_affine(shape, np.block([[np.diag(steps_mm), np.c_[list(first_mm)]], [0, 0, 0, 1]]))


RAS = grid_from((31, 37, 31), (6, 6, 6), (-90, -126, -72))
LAS = grid_from((31, 37, 31), (-6, 6, 6), (90, -126, -72))


def blob(grid, centre_mm):
    return 5 * np.exp(-((grid.coordinates_mm() - centre_mm) ** 2).sum(axis=-1) / 300)


def coloured(image):
    """Where a drawn image is not grey, as (row, column) shares from its bottom left; None if nowhere."""
    pixels = np.asarray(image.get_array(), dtype=int)
    found = np.argwhere(np.ptp(pixels, axis=-1) > 30)
    return found.mean(axis=0) / pixels.shape[:2] if len(found) else None


def test_findings_and_late_warnings_come_before_the_sections(tmp_path):
    recorded = []
    page = Page("title", tmp_path, warnings=recorded)
    page.section("a section")
    page.table(pd.DataFrame({"n": range(5)}), max_rows=2)
    page.finding("a finding")
    recorded.append("a late warning")
    html = page.write().read_text()
    assert html.index("a finding") < html.index("a late warning") < html.index("a section")
    assert "Rows not shown: 3" in html


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (np.nan, "n/a"),
        ("007", "007"),
        (np.int64(12), "12"),
        (5.678, "5.68"),
        (2e-9, "2.00e-09"),
        (True, "yes"),
    ],
)
def test_cells(value, text):
    assert format_cell(value) == text


def test_dollars_in_a_figure_stay_text_and_its_name_stays_in_the_folder(tmp_path):
    fig, ax = new_figure(width=2, height=2)
    ax.bar([r"$\site$", r"$\other$"], [1, 200], label="$x^$")
    ax.set(title=r"$\title$", yscale="log")
    ax.legend()
    Page("title", tmp_path).figure(fig, "../name")
    assert sorted(path.suffix for path in (tmp_path / "figures").iterdir()) == [".pdf", ".png"]
    assert "100" in [label.get_text() for label in ax.get_yticklabels()]


@pytest.mark.parametrize("grid", [RAS, LAS])
def test_a_left_frontal_blob_is_drawn_on_the_left_and_labelled_so(grid):
    ax = draw_slices(blob(grid, (-42, 30, 18)), grid, threshold=2).axes[0]
    sagittal, coronal, *axial = map(coloured, ax.images)
    assert sagittal[1] > 0.6 and coronal[1] < 0.4
    assert all(up > 0.6 and across < 0.4 for up, across in axial)
    labels = [text.get_text() for text in sorted(ax.texts, key=lambda text: text.get_position()[0])]
    assert labels[:6] == ["P", "x = -42", "A", "L", "y = 30", "R"]


@pytest.mark.parametrize("shape", [(8, 9, 1), (1, 9, 8), (7, 1, 1), (1, 1, 1), (4, 5, 6)])
@pytest.mark.parametrize("fill", [0, np.nan, 2, -np.inf])
def test_any_grid_and_any_values_can_be_drawn(shape, fill):
    ax = draw_slices(np.full(shape, fill), grid_from(shape, (1, 2, 5), (0, 0, 0))).axes[0]
    assert ax.images
    assert all((coloured(image) is not None) == (fill in (2, -np.inf)) for image in ax.images)


@pytest.mark.parametrize(
    ("grid", "expected"),
    [
        (grid_from((91, 109, 91), (-2, 2, 2), (90, -126, -72)), True),
        (grid_from((53, 63, 46), (-3, 3, 3), (78, -112, -50)), True),
        (grid_from((193, 229, 193), (1, 1, 1), (-96, -132, -78)), True),
        (grid_from((91, 109, 91), (2, 2, 2), (0, 0, 0)), False),
        (grid_from((64, 64, 36), (3.5, 3.5, 4), (-112, -112, -70)), False),
        (grid_from((91, 109, 1), (2, 2, 2), (-90, -126, 0)), False),
    ],
)
def test_mni_grids_are_told_from_others(grid, expected):
    assert looks_like_mni(grid) == expected


def test_a_misplaced_brain_on_an_mni_grid_does_not_fit_the_template():
    brain = template_at(RAS.coordinates_mm()) > 0
    assert fits_template(Mask(RAS, brain))
    assert not fits_template(Mask(RAS, np.roll(brain, 8, axis=2)))


def test_each_vertex_gets_the_value_at_its_place():
    from nilearn.datasets import load_fsaverage

    meshes, y_mm = load_fsaverage("fsaverage5"), LAS.coordinates_mm()[..., 1]
    middle = (meshes["pial"].parts["left"].coordinates + meshes["white_matter"].parts["left"].coordinates) / 2
    values, share = sample_cortex(y_mm, np.ones(LAS.shape, dtype=bool), LAS, "left")
    assert values[share > 0] == pytest.approx(middle[share > 0, 1], abs=0.01)
    medial_wall = middle[share == 0]
    assert 0.04 < len(medial_wall) / len(middle) < 0.08 and np.median(np.abs(medial_wall[:, 0])) < 10


def test_surfaces_show_a_blob_on_its_own_side_and_end():
    data = blob(LAS, (-48, 30, 12)) + blob(LAS, (18, -66, 0)) * (LAS.coordinates_mm()[..., 0] > 3)
    views = draw_surfaces({"": data}, LAS, threshold=2.5).axes[:4]
    left_lateral, left_medial, right_medial, right_lateral = (coloured(ax.images[0]) for ax in views)
    assert left_lateral[1] < 0.35
    assert right_medial[1] > 0.65
    assert left_medial is None and right_lateral is None


def test_in_a_browser_the_viewer_reads_the_right_voxel_and_markup_stays_text(browse, tmp_path):
    page = Page(MARKUP, tmp_path, warnings=[MARKUP], simulated=True, subtitle=MARKUP)
    page.section(MARKUP)
    page.table(pd.DataFrame({MARKUP: [MARKUP]}), MARKUP)
    page.brain(np.zeros(LAS.shape), LAS, "empty", f'">{MARKUP}')
    x_mm = LAS.coordinates_mm()[..., 0] * (template_at(LAS.coordinates_mm()) > 0)
    page.viewer([Layer(MARKUP, blob(LAS, (-42, 30, 18)), threshold=2), Layer("x", x_mm, signed=True)], LAS)
    seen = browse(page.write())
    readout, axial = seen.page.locator("[data-part=readout]"), seen.page.locator("canvas").nth(2)
    assert readout.inner_text() == "x = -42, y = 30, z = 18 mm: 5"
    across, down = axial.evaluate(
        """canvas => {
            const {data, width, height} = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
            const first = data.findIndex((red, at) => at % 4 === 0 && red - data[at + 2] > 60) / 4;
            return [first % width / width, first / width / height];
        }"""
    )
    assert 0 < across < 0.4 and 0 < down < 0.4

    seen.page.select_option("select", "x")
    box = axial.bounding_box()
    axial.click(position={"x": 0.75 * box["width"], "y": 0.5 * box["height"]})
    place, value = readout.inner_text().split(" mm: ")
    assert float(place.split(",")[0].removeprefix("x = ")) == float(value) > 20
    assert seen.page.inner_text("td") == seen.page.title() == MARKUP
    assert seen.page.locator("option").all_inner_texts() == [MARKUP, "x"]
    assert seen.faults == []
