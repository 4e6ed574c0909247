"""The sections of an evaluation's page, in order."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from pathlib import Path

from hippoage.data.cohort import is_simulated
from hippoage.report.evaluation.accuracy import add_accuracy
from hippoage.report.evaluation.claims import claims
from hippoage.report.evaluation.content import Evaluation
from hippoage.report.evaluation.learning import add_learning
from hippoage.report.evaluation.methods import describe_methods
from hippoage.report.evaluation.patients import add_patients, add_visits
from hippoage.report.evaluation.saliency import add_checks, add_saliency
from hippoage.report.evaluation.statistics import add_statistics
from hippoage.report.evaluation.target import add_target_accuracy
from hippoage.report.formatting import PUBLISHED_TESTS
from hippoage.report.page import Page

log = logging.getLogger(__name__)


def write_evaluation(evaluation: Evaluation, folder: Path, *, warnings: Sequence[str] = ()) -> Page:
    """Write `report.html` and `figures/` in `folder`, and log the warnings that the page adds to `warnings`."""
    simulated, run = is_simulated(evaluation.group.people.table), evaluation.run
    trained = (run.cohort, run.excluded, run.pretraining) if run else ()
    page = Page(
        "Brain age evaluation" if evaluation.bundle.target.is_age else f"Prediction of {evaluation.target}",
        folder,
        warnings=warnings,
        subtitle=evaluation.subtitle,
        simulated=simulated,
        people=[table for table in trained if table is not None],
    )
    for caution in evaluation.cautions:
        page.warning(caution)
    if not evaluation.group.people.safe:
        page.warning(PUBLISHED_TESTS)
    if simulated:
        page.warning("These people are simulated. Nothing on this page is a finding about real brains.")
    elif run is not None and is_simulated(run.cohort):
        page.warning("The model was trained on simulated people.")
    add_patients(page, evaluation)
    (add_accuracy if evaluation.bundle.target.is_age else add_target_accuracy)(page, evaluation)
    page.state(claims(evaluation))
    add_visits(page, evaluation)
    add_learning(page, evaluation)
    add_saliency(page, evaluation)
    add_checks(page, evaluation)
    add_statistics(page, evaluation)
    page.section("Methods")
    for paragraph in describe_methods(evaluation):
        page.text(paragraph)
    page.write()
    for warning in page.warnings[len(evaluation.cautions) :]:
        log.warning(warning)
    return page
