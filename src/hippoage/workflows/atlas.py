"""The keys of every command that takes an atlas."""

from dataclasses import dataclass
from pathlib import Path

from hippoage.errors import InputError
from hippoage.io.atlas import Atlas, read_atlas
from hippoage.io.grid import Grid


@dataclass(frozen=True, kw_only=True)
class AtlasSettings:
    """An atlas by which results are summarised.

    Attributes:
        atlas: A label image in the maps' space.
        atlas_names: The list that names its labels; None looks beside the image.
    """

    atlas: Path | None = None
    atlas_names: Path | None = None

    @property
    def atlas_files(self) -> list[Path | None]:
        return [self.atlas, self.atlas_names]

    def read_atlas(self, grid: Grid | None = None) -> Atlas | None:
        if self.atlas_names and not self.atlas:
            raise InputError("atlas_names names the regions of an atlas, but none is given. Set atlas=IMAGE.")
        return read_atlas(self.atlas, self.atlas_names, grid) if self.atlas else None
