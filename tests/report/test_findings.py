import html

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.multitest import multipletests

from hippoage.report.page import Page
from hippoage.stats.corrections import holm
from hippoage.stats.findings import Claim, weigh


def test_holm_equals_statsmodels_and_skips_what_was_not_tested():
    p = np.random.default_rng(0).uniform(0, 0.2, 9)
    np.testing.assert_allclose(holm([np.nan, *p]), [np.nan, *multipletests(p, method="holm")[1]])


def test_exploratory_claims_cost_a_planned_one_a_fifth_of_its_error_rate_however_many():
    claims = [Claim("planned", 0.01, ""), *[Claim("other", 0.5, "", exploratory=True)] * 30]
    assert weigh(claims).p_corrected[0] == pytest.approx(0.0125)


def test_a_page_prints_only_the_claims_that_survive_together(tmp_path):
    page = Page("title", tmp_path)
    page.claim(Claim("a", 0.03, "A holds.", "A is not shown."))
    assert page.findings == ["A holds. Corrected p = 0.030."]
    page.claim(Claim("b", 0.04, "B holds."))
    page.claim(Claim("c", 1e-9, "C holds.", exploratory=True))
    assert page.findings == [
        "A is not shown. Corrected p = 0.060.",
        "Exploratory: C holds. Corrected p < 0.001.",
    ]
    assert "B holds" not in page.write().read_text()
    assert pd.read_csv(tmp_path / "findings.tsv", sep="\t").found.tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("warning", "shown"),
    [
        ("/home/ann/My Study/t.tsv, row 3 (17): age is odd.", "t.tsv, row 3: age is odd."),
        (r"C:\Users\ann\t.tsv: is empty.", "t.tsv: is empty."),
        ('2 of 9 scans ("17", "ann") are new.', "2 of 9 scans are new."),
        ("The first is /data/ann/x_T1w.nii.gz.", "The first is an image."),
        ("Left out: 100307, HC_03, ann and sub-99.", "Left out: …, …, … and …."),
        ("See ../ann/100307_qc.tsv or run=/home/ann/run.", "See … or run=run."),
        ("17 failed. 17, run 2: 17 frames of 0.07 s.", "… failed. …, run 2: 17 frames of 0.07 s."),
        ("07 and sub-pilot are kin in 52259_82122.", "… and … are kin in …."),
        ("The first is hcp/999999/MNINonLinear/rest.", "The first is rest."),
        ("Write n/a, 1/20 or 17 in group/a.tsv; a / b.", "Write n/a, 1/20 or 17 in group/a.tsv; a / b."),
    ],
)
def test_ids_and_paths_go_to_the_table_beside_the_page(tmp_path, warning, shown):
    people = pd.DataFrame({"participant_id": ["17", "100307", "HC_03", "ann", "07"], "run": "/home/ann/run"})
    people["family_id"] = "52259_82122"
    people.to_csv(tmp_path / "people.tsv", sep="\t", index=False)
    page = Page("title", tmp_path, warnings=[warning], subtitle="from /home/ann/run")
    page.table(people, "HC_03 is odd.")
    text = html.unescape(page.write().read_text(encoding="utf-8"))
    assert f"<li>{shown}</li>" in text
    assert not any(private in text for private in ("/home", "100307", "HC_03", "52259"))
    assert pd.read_csv(tmp_path / "warnings.tsv", sep="\t").warning.tolist() == [warning]


def test_a_warning_keeps_the_names_of_groups_and_sites_but_not_of_people_in_another_table(tmp_path):
    people = pd.DataFrame({"participant_id": list("abcdef"), "dx": ["AD"] * 5 + ["rare"], "site": "Oslo"})
    people.to_csv(tmp_path / "people.tsv", sep="\t", index=False)
    warnings = ['"AD" has no controls at "Oslo", "rare", "a".', "NOR7x: see `/home/ann/t.tsv`"]
    trained = pd.DataFrame({"participant_id": ["NOR7x"]})
    text = html.unescape(Page("t", tmp_path, warnings=warnings, people=[trained]).write().read_text("utf-8"))
    assert '<li>"AD" has no controls at "Oslo", ….</li>' in text and "<li>…: see `t.tsv`</li>" in text
