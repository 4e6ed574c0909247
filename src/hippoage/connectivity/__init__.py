"""Seed connectivity maps from resting-state runs."""

from hippoage.connectivity.method import Method
from hippoage.connectivity.pipeline import Connectivity, connect
from hippoage.connectivity.seeds import Seeds

__all__ = ["Connectivity", "Method", "Seeds", "connect"]
