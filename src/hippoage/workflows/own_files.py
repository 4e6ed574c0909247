"""Which files of an output folder are ours, and replacing them so that a kill at any moment loses nothing.

``run.json`` lists our files under ``files``, and the journal those of an unfinished attempt. To replace a result, its
files move to ``.previous``. The record leaves first and comes back last, so the folder never claims to be finished
while a file is away.
"""

import json
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hippoage.io.atomic import (
    JOURNAL,
    PARTIAL,
    files_in,
    move_files,
    partial_name,
    read_journal,
    remove,
    remove_files,
)

RECORD, CONFIG, PREVIOUS = "run.json", "config.yaml", ".previous"

# Release 0.1 listed no files. These are the names that it gave in subfolders, figures apart; * is any name.
_FIRST_RELEASE = r"""
    model/(manifest\.json|(fold-\d+|pretrained)\.safetensors)
    logs/(fold-\d+|pretrain)\.csv
    (run|config|metrics|predictions|history|cohort|roles|excluded|pretraining|participants|qc|report)\.(tsv|json|yaml|html)
    saliency/(checks\.tsv|*/maps(_layer-*|_signed)?(\.tsv|/*\.nii\.gz)|*/mean(_layer-*|_signed)?\.nii\.gz)
    (saliency|group|group/inputs)/*/*/((t|z|z_greater|z_less|(z|p)_corrected|z_thresholded|effect|mask)\.nii\.gz)
    (saliency|group|group/inputs)/*/*/(clusters\.nii\.gz|(clusters|peaks)\.tsv)
    group/(mask\.nii\.gz|(skipped|baselines|errors_*|age_bias|gap_associations|overlap|regional_*)\.tsv)
    group/(inputs/)?*/((mean|mean_*|overlap_*)\.nii\.gz|(means|peaks|regional_means)\.tsv)
    maps/(settings\.json|*/record\.json|(?P<scan>*)/(?P=scan)_*\.nii\.gz)
    maps/*/((con_*|t_*|beta_*|res_ms|mask)\.nii\.gz|design_run-\d+\.tsv)
    maps/(ridge|fade|rann|signature|cnn|mask|mean|common_\d+s|*_(weights|z|z_thresholded|t|levels|signature))\.nii\.gz
    reference/(reference\.json|*/(mean|variance|t|positive|negative|two_sided)\.nii\.gz)
    statistics/(group_means|anova_*|correlations|*_stability|demographics|cv_balance)\.tsv
    people/*/(evidence\.npy|record\.json|mask\.nii\.gz|maps/((cvlme|lfe|lbf)_*\.nii\.gz|\.[0-9a-f]{16}))
    comparisons/*/*/((selected|rank|mean_lbf|anova_f|conjunction)(_*)?|(alpha|t|exceedance|*_freq)_*)\.nii\.gz
    truth/(*\.nii\.gz|truth\.json|(strengths|traits)\.tsv)
    images/((mask|segmentation)\.nii\.gz|sub-[AYTE]\d+_*)
    sub-[AY]\d+/func/sub-*_task-rest_*
    */MNINonLinear/(ROIs/ROIs\.2\.nii\.gz|Results/*/(rfMRI_*_clean\.nii\.gz|brainmask_fs*|Movement_Regressors\.txt))
"""
_NESTED = "((cnn|run|evaluation|young|ageing)/)?"


def stored_record(path: Path) -> dict[str, Any]:
    """A command's record; empty if `path` is missing, damaged, or some other program's."""
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return record if isinstance(record, dict) and "command" in record else {}


def claimed(folder: Path, writes: Sequence[str]) -> list[Path]:
    """What is there already, of all that this command and the earlier one write."""
    names = dict.fromkeys([*writes, *stored_record(folder / RECORD).get("writes", [])])
    # A record may come from anyone, and what it lists gets deleted.
    inside = (name for name in names if Path(name).name == name and name not in ("", ".."))
    return [folder / name for name in inside if (folder / name).exists()]


def own_files(folder: Path, writes: Sequence[str]) -> list[str]:
    """The files that we wrote under `writes` and that are still there, by their names relative to `folder`."""
    present = {
        file.relative_to(folder).as_posix() for path in claimed(folder, writes) for file in files_in(path)
    }
    records = {path: stored_record(path) for path in [folder / RECORD, *folder.glob("run-*.json")]}
    listed = read_journal(folder).union(*(record.get("files", ()) for record in records.values()))
    if not any("files" in record for record in records.values()):
        ends = [path.stat().st_mtime for path, record in records.items() if record.get("finished")]
        listed |= _recognised(folder, present, max(ends, default=float("inf")))
    return sorted(present & listed)


def _recognised(folder: Path, names: set[str], finished_at: float) -> set[str]:
    """Our files among `names`, where nothing lists them: those with our names that are no newer than the record."""
    ours = re.compile(f"[^/]+|{_NESTED}({'|'.join(_FIRST_RELEASE.replace('*', '[^/]*').split())})")
    named = {name for name in names if ours.fullmatch(name) or _is_our_figure(folder / name)}
    newer = {name for name in named if "/" in name and (folder / name).lstat().st_mtime > finished_at}
    # If most are newer, the folder was copied and its times say nothing.
    return named - newer if len(newer) < len(named) / 2 else named


def _is_our_figure(file: Path) -> bool:
    """We save each figure as a PNG and as a PDF without a date, whereas a PDF that a user saves has one."""
    pdf = file.with_suffix(".pdf")
    if file.parent.name != "figures" or file.suffix not in (".png", ".pdf") or not pdf.is_file():
        return False
    content = pdf.read_bytes()
    return b"/Creator (Matplotlib" in content and b"/CreationDate" not in content


def remove_partial_files(folder: Path, writes: Sequence[str]) -> None:
    """Delete what a killed command was in the middle of writing."""
    deeper = (path.rglob(f"{PARTIAL}*") for path in claimed(folder, writes) if path.is_dir())
    for path in [*folder.glob(f"{PARTIAL}*"), *(path for paths in deeper for path in paths)]:
        remove(path)


def set_aside(folder: Path, writes: Sequence[str], *, keep_unfinished: bool) -> None:
    """Move our files to ``.previous``. Those of an unfinished attempt are deleted, unless they are worth keeping."""
    if stored_record(folder / RECORD).get("finished") is False and not keep_unfinished:
        _discard(folder, writes)
        return
    names = [name for name in (RECORD, JOURNAL, CONFIG) if (folder / name).exists()]
    move_files(folder, folder / PREVIOUS, [*names, *own_files(folder, writes)])


def flush_replacement(folder: Path, names: Sequence[str]) -> None:
    """Force new files onto the disk if an earlier result waits, or a power cut could take both results."""
    for name in names if (folder / PREVIOUS).exists() else ():
        with suppress(OSError), (folder / name).open("ab") as file:
            os.fsync(file.fileno())


def recover(folder: Path) -> None:
    """Settle a replacement: drop ``.previous`` if the new result is whole, else put it back in place of the scraps."""
    previous = folder / PREVIOUS
    if not previous.exists():
        return
    names = [file.relative_to(previous) for file in files_in(previous) if file != previous]
    if stored_record(folder / RECORD).get("finished"):
        flush_replacement(folder, [RECORD])
    elif names:
        if (folder / RECORD).exists():
            _discard(folder, stored_record(previous / RECORD).get("writes", []))
            (folder / RECORD).unlink()
        move_files(previous, folder, sorted(names, key=lambda name: name == Path(RECORD)))
    remove(previous.replace(partial_name(previous)))


def _discard(folder: Path, writes: Sequence[str]) -> None:
    remove_files(folder, [*own_files(folder, writes), CONFIG, JOURNAL])
