"""Saliency in the files that other tools take as they are: FSL's randomise, PALM, and Connectome Workbench."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import nibabel as nib
import numpy as np
import pandas as pd
from isal import igzip

from hippoage.errors import InputError
from hippoage.group.analyses import GroupAnalyses
from hippoage.group.people import People
from hippoage.io.atomic import atomic_path, write_bytes, write_text
from hippoage.io.grid import Grid
from hippoage.io.images import write_volume
from hippoage.io.mask import Mask
from hippoage.io.tables import write_table
from hippoage.io.template import looks_like_mni
from hippoage.phrasing import counted, listed
from hippoage.stats.checked import header_note, with_verdict

if TYPE_CHECKING:
    from hippoage.saliency.stack import Stack

# NIfTI-1 holds no more volumes.
_MOST_STACKED = 32767
_VERTICES = 32492
_HEMISPHERES = {"L": "CortexLeft", "R": "CortexRight"}
# A vertex with less of the brain around it than this has no value.
_LEAST_COVER = 0.05
log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class ExportSettings:
    """The ``export.*`` keys.

    Attributes:
        fsl: Whether to write each method's maps as one 4D image, with a design for randomise and PALM.
        surfaces: A folder with the fs_LR 32k midthickness surfaces, to write the group maps on.
    """

    fsl: bool = False
    surfaces: Path | None = None


def check_export(
    export: ExportSettings, has_maps: bool, grid: Grid | None, n_scans: int
) -> dict[str, np.ndarray] | None:
    """The surfaces, if any are wanted.

    Raises:
        InputError: If what is asked for cannot be written.
    """
    if export != ExportSettings() and not has_maps:
        raise InputError("The export.* keys write saliency maps, and none will be made. Drop these keys.")
    if export.fsl and n_scans > _MOST_STACKED:
        raise InputError(
            f"export.fsl: one image holds at most {_MOST_STACKED:,} scans. Choose fewer with data.where."
        )
    if export.surfaces and grid and not looks_like_mni(grid):
        raise InputError(
            "export.surfaces: the surfaces are in MNI space, and the images are not. Drop the key."
        )
    return _read_surfaces(export.surfaces) if export.surfaces else None


def write_for_toolkits(
    folder: Path,
    group: GroupAnalyses,
    fsl: bool,
    surfaces: Mapping[str, np.ndarray] | None,
    adjust_for: Sequence[str],
) -> None:
    """Write ``METHOD/fsl``, for everybody, and ``METHOD/workbench``, with the group maps, under `folder`."""
    patients = group.patients
    controls = (patients.groups.column, patients.groups.control) if patients else None
    for method in group.saliency:
        stack, here = group.maps[method.method], folder / method.method
        if fsl:
            people = group.everybody or group.people
            write_fsl(here / "fsl", stack, people, ("observed", "age", "sex"), adjust_for, controls)
        if surfaces:
            maps = {f"mean_{stratum}": mean for stratum, mean in method.means.items()}
            if share := stack.share:
                maps = {
                    "age_share": share.share,
                    "age_share_lower": share.lower,
                    "age_share_upper": share.upper,
                } | maps
            maps |= {f"z_{name}": test.z_thresholded for name, test in method.sex_tests.items()}
            for (name, theirs), test in patients.maps.items() if patients else ():
                if name == method.method:
                    maps[f"z_{theirs}_less_controls"] = test.z_thresholded
            write_workbench(here / "workbench", maps, stack.mask, surfaces, stack.failed)


def write_fsl(
    folder: Path,
    stack: Stack,
    people: People,
    tested: Sequence[str],
    adjust_for: Sequence[str],
    controls: tuple[str, str] | None = None,
) -> None:
    """Write the maps of the rows that have every covariate, and a design with two contrasts for each `tested` column.

    `controls` is the column of groups and its value for a control. Each other group is then tested against that one.
    """
    groups = [controls[0]] if controls else []
    # The groups come last, so that one which a site determines gets no contrast.
    named = dict.fromkeys([*tested, *people.adjusted_for(adjust_for)])
    columns = [name for name in named if name in people.table and name not in groups] + groups
    columns = [name for name in columns if people.table[name].nunique() > 1]
    complete = people.complete([name for name in columns if name != "fold"])
    if not complete.any():
        log.warning(
            f"export.fsl: no scan has a value for each of {listed(columns)}, so nothing was exported."
        )
        return
    if not complete.all():
        log.warning(
            f"export.fsl: left out {counted((~complete).sum(), 'scan', 'scans')} for lack of a covariate."
        )
    people, stack, note = people.subset(complete), stack.subset(complete), header_note(stack.failed)
    design = _design(people, columns, dict([controls] if controls else []))
    contrasts = {
        f"{name} {word}": sign * (design.columns == name)
        for name in design
        if any(name == column or name.startswith(f"{column}=") for column in (*tested, *groups))
        for word, sign in (("positive", 1), ("negative", -1))
    }
    write_volume(folder / "mask.nii.gz", stack.mask.inside, stack.mask.grid)
    _write_stack(folder / "maps.nii.gz", stack, folder / "mask.nii.gz", note)
    who = people.table.filter(["participant_id", "session_id"])
    write_table(folder / "design.tsv", with_verdict(pd.concat([who, design], axis=1), stack.failed))
    _write_vest(folder / "design.mat", design.to_numpy(), "NumPoints")
    names = "".join(f"/ContrastName{k} {' '.join(name.split())}\n" for k, name in enumerate(contrasts, 1))
    _write_vest(
        folder / "design.con", np.reshape([*contrasts.values()], (-1, design.shape[1])), "NumContrasts", names
    )
    within, tree = _blocks(people)
    _write_vest(folder / "design.grp", within[:, None], "NumPoints")
    write_text(folder / "eb.csv", "".join(",".join(map(str, row)) + "\n" for row in tree))


def _design(people: People, columns: Sequence[str], references: Mapping[str, str]) -> pd.DataFrame:
    """A constant and demeaned regressors, without those that earlier ones determine.

    Categories are set against their column's value in `references`, or else against the first.
    """
    design = pd.DataFrame({"mean": np.ones(len(people))})
    for name in columns:
        if name in references or people.is_coded(name):
            parts = pd.get_dummies(people.categories([name]), prefix_sep="=", dtype=float)
            reference = f"{name}={references[name]}" if name in references else parts.columns[0]
            parts = parts.drop(columns=reference, errors="ignore")
        else:
            parts = pd.DataFrame({name: people.numbers(name)})
        for part, values in parts.items():
            wider = design.assign(**{str(part): values - values.mean()})
            design = wider if np.linalg.matrix_rank(wider.to_numpy()) == wider.shape[1] else design
    return design


def _blocks(people: People) -> tuple[np.ndarray, np.ndarray]:
    """Which scans may swap: for randomise a block a row, and for PALM a tree of blocks.

    Swaps stay within a fold and a site. randomise swaps unrelated people with each other, relatives with each other,
    and a person's scans with each other. PALM swaps whole families that are built alike.
    """
    place = people.categories(["fold", *people.site_columns]).agg("\t".join, axis=1)
    scans = pd.DataFrame({"place": place, "family": people.groups, "person": people.persons})
    scans["visits"] = scans.groupby("person")["place"].transform("size")
    related = scans.groupby("family")["place"].transform("size") > 1
    unit = ("person " + scans["person"]).where(scans["visits"] > 1, "family " + scans["family"].astype(str))
    within = pd.factorize(place + "\n" + unit.where(related, ""))[0] + 1
    ordered = scans.sort_values(["visits", "person", "place"], kind="stable")
    build = (
        (ordered["place"] + "\n" + ordered["visits"].astype(str))
        .groupby(ordered["family"])
        .transform("\n".join)
    )
    member = ordered.groupby("family").cumcount().sort_index() + 1
    tree = [
        -np.ones(len(scans), int),
        pd.factorize(build.sort_index())[0] + 1,
        -pd.factorize(scans["family"])[0] - 1,
        member,
    ]
    return within, np.column_stack(tree)


def _write_vest(path: Path, matrix: np.ndarray, rows: str, more: str = "") -> None:
    lines = "".join(" ".join(f"{value + 0:.10g}" for value in row) + "\n" for row in matrix)
    write_text(path, f"{more}/NumWaves {matrix.shape[1]}\n/{rows} {len(matrix)}\n/Matrix\n{lines}")


def _write_stack(path: Path, stack: Stack, like: Path, note: str) -> None:
    """A volume at a time, under the header of the image `like`."""
    header, grid = nib.Nifti1Image.from_filename(like).header, stack.mask.grid
    header.set_data_shape((*header.get_data_shape(), len(stack)))
    header.set_data_dtype(np.float32)
    header.set_slope_inter(1, 0)
    header["descrip"] = note[:79]
    with (
        atomic_path(path) as partial,
        partial.open("wb") as raw,
        igzip.IGzipFile("", "wb", 1, raw, mtime=0) as file,
    ):
        header.write_to(file)
        for values in stack.values:
            file.write(grid.to_stored(stack.mask.unmask(values)).tobytes(order="F"))


def _read_surfaces(folder: Path) -> dict[str, np.ndarray]:
    """Each hemisphere's midthickness vertices, (32492, 3) in MNI mm."""
    found = {}
    for side in _HEMISPHERES:
        files = [
            file
            for file in sorted(folder.glob("*midthickness*.surf.gii"))
            if f".{side}." in f".{file.name}" or f"hemi-{side}_" in file.name
        ]
        files = [file for file in files if "32k" in file.name] or files
        if len(files) != 1:
            raise InputError(
                f"export.surfaces={folder}: holds {len(files)} files like S1200.{side}.midthickness.32k_fs_LR.surf.gii, "
                "and one is needed. Give a folder with the HCP's or TemplateFlow's two fs_LR 32k midthickness surfaces."
            )
        try:
            found[side] = np.asarray(
                nib.GiftiImage.from_filename(files[0]).agg_data("pointset"), dtype=np.float64
            )
        except Exception as error:
            raise InputError(
                f"{files[0]}: cannot be read as a GIFTI surface ({error}). Copy it again."
            ) from None
        if found[side].shape != (_VERTICES, 3):
            raise InputError(
                f"{files[0]}: has {len(found[side]):,} vertices, and fs_LR 32k has {_VERTICES:,}. Give that mesh."
            )
    return found


def write_workbench(
    folder: Path,
    maps: Mapping[str, np.ndarray],
    mask: Mask,
    surfaces: Mapping[str, np.ndarray],
    failed: Sequence[str],
) -> None:
    """Write named 3D `maps` as ``maps.L.func.gii``, ``maps.R.func.gii`` and ``maps.dscalar.nii``.

    A vertex gets the trilinear mean of the brain's voxels around it, or 0 if there are none.
    """
    from scipy.ndimage import map_coordinates

    names, sampled, cortex = [f"{name} {header_note(failed)}".strip() for name in maps], [], []
    for side, structure in _HEMISPHERES.items():
        voxels = nib.affines.apply_affine(np.linalg.inv(mask.grid.affine), surfaces[side]).T
        cover, *sums = (
            map_coordinates(np.float32(mask.inside * values), voxels, order=1)
            for values in (1, *maps.values())
        )
        sampled.append(
            np.where(cover > _LEAST_COVER, sums / np.maximum(cover, _LEAST_COVER), 0).astype(np.float32)
        )
        arrays = [
            nib.gifti.GiftiDataArray(row, meta={"Name": name})
            for name, row in zip(names, sampled[-1], strict=True)
        ]
        image = nib.GiftiImage(
            meta=nib.gifti.GiftiMetaData(AnatomicalStructurePrimary=structure), darrays=arrays
        )
        write_bytes(folder / f"maps.{side}.func.gii", image.to_bytes())
        cortex.append(nib.cifti2.BrainModelAxis.from_surface(np.arange(_VERTICES), _VERTICES, structure))
    dense = nib.Cifti2Image(np.hstack(sampled), (nib.cifti2.ScalarAxis(names), cortex[0] + cortex[1]))
    dense.nifti_header.set_intent("ConnDenseScalar", name="ConnDenseScalar")
    write_bytes(folder / "maps.dscalar.nii", dense.to_bytes())
