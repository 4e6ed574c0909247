"""The settings that decide a connectivity map."""

from dataclasses import dataclass, replace
from pathlib import Path

from hippoage.errors import Problems
from hippoage.io.bids import BidsName
from hippoage.io.motion import MotionFormat


@dataclass(frozen=True, kw_only=True)
class Method:
    """How a run is cleaned before it is correlated. The defaults are the published method.

    Attributes:
        fwhm_mm: The width of the Gaussian smoothing; 0 for none.
        band_hz: The edges of the band-pass; None for an open edge.
        detrend: Remove each voxel's linear trend.
        confounds: A strategy's name, such as ``simple``, or names and patterns of columns to regress.
        global_signal: Also regress the confounds' ``global_signal`` column.
        motion_format: The order and units of a motion file, where its header does not tell.
        censor_fd_mm: Leave out the frames whose framewise displacement is above this.
        strict_censoring: Interpolate every censored frame before filtering. False follows nilearn, which lets
            some of them into the maps.
        drop_frames: Leave out this many frames from the start of each run.
        drop_non_steady: Also leave out the first frames if fMRIPrep flags them, or if they are too bright.
        denoised: Whether the runs are cleaned already, and so are only smoothed. None says so of XCP-D's.
        fisher_z: Average and write Fisher z in place of r.

    Raises:
        InputError: If a value is out of range.
    """

    fwhm_mm: float = 6.0
    band_hz: tuple[float | None, float | None] = (0.01, 0.1)
    detrend: bool = True
    confounds: tuple[str, ...] = ()
    global_signal: bool = False
    motion_format: MotionFormat = "auto"
    censor_fd_mm: float | None = None
    strict_censoring: bool = True
    drop_frames: int = 0
    drop_non_steady: bool = True
    denoised: bool | None = None
    fisher_z: bool = False

    def __post_init__(self) -> None:
        problems = Problems()
        low, high = self.band_hz
        edges = [edge for edge in self.band_hz if edge is not None]
        if not all(edge > 0 for edge in edges) or (low and high and low >= high):
            problems.add(
                f"band is [{low}, {high}]. Give [low,high] in Hz with 0 < low < high, and null for no edge."
            )
        if not 0 <= self.fwhm_mm <= 100:
            problems.add(f"fwhm is {self.fwhm_mm:g}. Give a width in mm, from 0 (no smoothing) to 100.")
        if self.censor_fd_mm is not None and not self.censor_fd_mm > 0:
            problems.add(f"censor_fd is {self.censor_fd_mm:g}. Give a displacement in mm above 0, or null.")
        if self.drop_frames < 0:
            problems.add(f"drop_frames is {self.drop_frames}. Give 0 or more.")
        if isinstance(self.confounds, str):
            object.__setattr__(self, "confounds", (self.confounds,))
        problems.raise_if_any()

    @property
    def needs_confounds(self) -> bool:
        """Whether a run cannot be cleaned without its confounds file."""
        return bool(self.confounds) or self.global_signal or self.censor_fd_mm is not None

    def for_run(self, bold: Path) -> "Method":
        """The method with `denoised` settled for one run, and without the steps that the run has had."""
        name = BidsName.parse(bold)
        if not (name.is_denoised if self.denoised is None else self.denoised):
            return replace(self, denoised=False)
        fwhm_mm = 0.0 if name.entities.get("desc") == "denoisedSmoothed" else self.fwhm_mm
        return Method(
            fwhm_mm=fwhm_mm,
            band_hz=(None, None),
            detrend=False,
            drop_frames=self.drop_frames,
            drop_non_steady=False,
            denoised=True,
            fisher_z=self.fisher_z,
        )
