"""Cohorts with planted truth."""

from hippoage.simulate.bold import simulate_bold
from hippoage.simulate.encoding import simulate_encoding
from hippoage.simulate.fc import simulate_fc
from hippoage.simulate.regions import DEFAULT_REGIONS, Region
from hippoage.simulate.task import simulate_task

__all__ = ["DEFAULT_REGIONS", "Region", "simulate_bold", "simulate_encoding", "simulate_fc", "simulate_task"]
