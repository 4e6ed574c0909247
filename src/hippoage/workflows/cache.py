"""`hippoage cache`: show, limit or clear the volume cache."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated

import pandas as pd
from pydantic import Field

from hippoage.data.cache_limit import Usage, evict, set_limit
from hippoage.data.entries import cache_folder
from hippoage.errors import InputError
from hippoage.io.progress import show_table


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keys of ``configs/cache.yaml``."""

    folder: Path | None = None
    limit_gb: Annotated[float, Field(ge=0, allow_inf_nan=False)] | None = None
    clear: bool = False


def run(settings: Settings) -> Usage:
    """Say what the cache holds, after setting its limit or clearing it if asked to."""
    if settings.folder and settings.limit_gb is None and not settings.folder.is_dir():
        raise InputError(f"{settings.folder}: no such folder. Give the one that data.cache= names.")
    folder = cache_folder(settings.folder)
    if settings.limit_gb is not None:
        set_limit(folder, settings.limit_gb)
    usage = evict(folder, 0 if settings.clear else math.inf if settings.limit_gb is None else None)
    show_table(f"The volume cache in {folder}", pd.DataFrame([asdict(usage)]).drop(columns="folder"))
    return usage
