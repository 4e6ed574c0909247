"""Simulated head motion, and the confound files that pipelines write about it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hippoage.io.atomic import atomic_path, write_json, write_text
from hippoage.io.motion import MOTION

_HEAD_RADIUS_MM = 50.0
_JERK_SHARE, _JERK_SIZE = 0.02, 7.0


@dataclass(frozen=True, eq=False)
class Nuisances:
    """`motion` is (frames, 6) in mm and radians; `tissue` is (frames, 2), for CSF and white matter."""

    motion: np.ndarray
    tissue: np.ndarray

    @classmethod
    def draw(cls, rng: np.random.Generator, frames: int, mean_fd_mm: float) -> "Nuisances":
        """A random walk with a few jerks, scaled to the given mean displacement."""
        steps = rng.standard_normal((frames - 1, 6))
        steps[rng.random(frames - 1) < _JERK_SHARE] *= _JERK_SIZE
        steps *= mean_fd_mm / np.abs(steps).sum(axis=1).mean()
        motion = np.vstack([np.zeros(6), steps.cumsum(axis=0)]) / np.repeat([1, _HEAD_RADIUS_MM], 3)
        return cls(motion, rng.standard_normal((frames, 2)))

    @property
    def steps(self) -> np.ndarray:
        return np.diff(self.motion, axis=0, prepend=np.nan)

    @property
    def displacement_mm(self) -> np.ndarray:
        return np.abs(self.steps) @ np.repeat([1, _HEAD_RADIUS_MM], 3)

    def write_hcp(self, path: Path) -> None:
        """Six parameters and their backward differences, in mm and degrees."""
        units = np.tile(np.repeat([1, 180 / np.pi], 3), 2)
        with atomic_path(path) as partial:
            np.savetxt(partial, np.hstack([self.motion, np.nan_to_num(self.steps)]) * units, fmt="%10.6f")

    def write_fmriprep(self, path: Path, global_signal: np.ndarray, tr_s: float) -> None:
        """The columns that the confound strategies need, with n/a in the first row as fMRIPrep has it."""
        frames, columns = len(self.motion), dict[str, np.ndarray]()
        series = np.column_stack([global_signal, self.tissue, self.motion])
        for name, values in zip(("global_signal", "csf", "white_matter", *MOTION), series.T, strict=True):
            steps = np.diff(values, prepend=np.nan)
            columns |= {name: values, f"{name}_derivative1": steps}
            columns |= {f"{name}_power2": values**2, f"{name}_derivative1_power2": steps**2}
        columns["framewise_displacement"] = self.displacement_mm
        columns["std_dvars"] = 1 + 0.5 * self.displacement_mm
        components = {f"a_comp_cor_{i:02d}": values for i, values in enumerate(self.tissue.T)}
        for order in range(int(2 * frames * tr_s / 128)):
            columns[f"cosine{order:02d}"] = np.cos(np.pi * (np.arange(frames) + 0.5) * (order + 1) / frames)
        columns |= components
        rows = np.column_stack(list(columns.values())).tolist()
        line = "\t".join(["%.8g"] * len(columns)) + "\n"
        body = "".join(line % tuple(row) for row in rows).replace("nan", "n/a")
        write_text(path, "\t".join(columns) + "\n" + body)
        described = {"Method": "aCompCor", "Mask": "combined", "Retained": True}
        write_json(path.with_suffix(".json"), dict.fromkeys(components, described))
