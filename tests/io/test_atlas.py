import nibabel as nib
import numpy as np
import pytest

from hippoage.errors import InputError
from hippoage.io.atlas import read_atlas
from hippoage.io.grid import Grid


@pytest.fixture
def image(tmp_path):
    """Stored LAS: label 1 lies at x = +4 mm and label 2 at x = -4 mm."""
    labels = np.zeros((5, 3, 3), dtype=np.int16)
    labels[0], labels[4] = 1, 2
    affine = np.diag([-2.0, 2, 2, 1])
    affine[0, 3] = 4
    nib.Nifti1Image(labels, affine).to_filename(tmp_path / "atlas.nii.gz")
    return tmp_path / "atlas.nii.gz"


@pytest.mark.parametrize(
    ("file", "text"),
    [
        ("atlas_label.txt", "Right\nLeft\n"),
        ("atlas.txt", "Background\r\nRight\r\nLeft\r\n"),
        ("atlas_labels.tsv", "index\tname\n2\tLeft\n1\tRight\n"),
        ("atlas_labels.csv", "name,index\nLeft,2\nRight,1\n"),
        ("atlas.txt", "# colours\n0 Unknown 0 0 0 0\n1  Right 220 216 20 0\n2  Left 1 2 3 0\n"),
    ],
)
def test_each_kind_of_label_list_is_found_and_names_the_right_side(image, file, text):
    image.with_name(file).write_text(text)
    atlas = read_atlas(image)
    assert [atlas.name_at((x, 2, 2)) for x in (4, -4, 0, 99)] == ["Right", "Left", "unlabelled", "unlabelled"]


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("1 Area 1\n2 Area 2\n3 Area 44\n", "Area 1|Area 2"),
        ("1 Area 44\n2 Visual 1\n", "Area 44|Visual 1"),
        ("1 Precentral_L 2001\r\n2 Precentral_R 2002\r\n", "Precentral_L|Precentral_R"),
        ("1 Precentral_L 1\n2 Precentral_R 2\n", "Precentral_L|Precentral_R"),
        ("# no, name, r, g\n# a, b\n1 Area 1 9 9 9 0\n2 Area 2\t8 8 8 0\n", "Area 1|Area 2"),
        ('1 255 0 0 1 1 1 "Left CA1"\n2 0 9 0 1 1 1 "Left CA 3"\n', "Left CA1|Left CA 3"),
        ("1 Frontal, left\n2 Frontal, right\n", "Frontal, left|Frontal, right"),
        ("Frontal, left\nArea 44\n", "Frontal, left|Area 44"),
        ("1;A\n2;B\n", "A|B"),
        ("1,44\n2,45\n", "44|45"),
        ("1\tL\tHippocampus\t9\n2\tR\tHippocampus\t8\n", "L Hippocampus|R Hippocampus"),
        ("My atlas\nname;index\nB;2\nA;1\n", "A|B"),
        ("No.;Struktur\n1;A\n2;B\n", "A|B"),
        ("index name\n1 A\n2 B\n", "A|B"),
        ("index name\n1 Area 44\n2 B\n", "Area 44|B"),
        ("ROI Label,ROI Name,R,A,S\n1,A,-3,4,5\n2,B,3,4,5\n", "A|B"),
        ("index\tname\n1\tRé\n2\tB\n".encode("utf-16"), "Ré|B"),
    ],
)
def test_names_are_read_whole(image, caplog, content, names):
    image.with_name("atlas.txt").write_bytes(content.encode() if isinstance(content, str) else content)
    assert read_atlas(image).names == dict(enumerate(names.split("|"), start=1))
    assert not caplog.text


def test_a_windows_code_page_is_read_and_names_that_coincide_are_warned_of(image, caplog):
    image.with_name("atlas.txt").write_bytes("index,name,side\n1,Ré,R\n2,Ré,L\n".encode("cp1252"))
    read_atlas(image)
    assert 'rows that differ were read as one name: "Ré"' in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Left,2\nRight,1\n", "columns are unclear"),
        ("row,code,text\n1,2,Left\n2,1,Right\n", "columns are unclear"),
        ("1 Left\n1 Right\n", 'label 1 is both "Left" and "Right"'),
        ("# nothing\n", "is no list of labels"),
    ],
)
def test_a_list_that_could_be_misread_is_refused(image, text, message):
    image.with_name("atlas.txt").write_text(text)
    with pytest.raises(InputError, match=message):
        read_atlas(image)


def test_regions_are_selected_by_number_name_or_pattern_on_another_grid(image):
    image.with_name("atlas.txt").write_text("Right\nLeft\n")
    affine = np.diag([4.0, 2, 2, 1])
    affine[0, 3] = -4
    atlas = read_atlas(image, grid=Grid.from_affine((3, 3, 3), affine))
    for region in (2, "2", "Left", "l*"):
        assert atlas.select([region]).sum(axis=(1, 2)).tolist() == [9, 0, 0]
    with pytest.raises(InputError, match="no region Middle"):
        atlas.select(["Left", "Middle"])


def test_a_list_of_the_wrong_length_is_refused_rather_than_shifted(image):
    image.with_name("atlas.txt").write_text("Names\nRight\nLeft\n")
    with pytest.raises(InputError, match="3 names"):
        read_atlas(image)


def test_a_probability_map_is_no_atlas(tmp_path):
    nib.Nifti1Image(np.full((2, 2, 2), 0.4), np.eye(4)).to_filename(tmp_path / "p.nii")
    with pytest.raises(InputError, match="fractions"):
        read_atlas(tmp_path / "p.nii")


def test_real_atlases_put_the_left_hippocampus_on_the_left(shared):
    folder = shared / "data/atlases"
    assert read_atlas(folder / "Tian_Subcortex_S1_3T.nii.gz").name_at((-26, -20, -16)) == "HIP-lh"
    unnamed = read_atlas(folder / "Atlas_ROIs.2.nii.gz")
    assert (unnamed.name_at((-26, -20, -16)), unnamed.select([17]).sum()) == ("label 17", 764)
    glasser = read_atlas(folder / "MNI_Glasser_HCP_v1.0.nii.gz", grid=unnamed.grid)
    assert glasser.grid.coordinates_mm()[glasser.select(["L_H"])][:, 0].max() < 0
