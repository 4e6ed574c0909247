"""Cohorts, their cached volumes, and folds."""
