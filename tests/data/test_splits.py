import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hippoage.data import split
from hippoage.data.ids import related_groups
from hippoage.data.splits import set_aside, warn_of_large_family
from hippoage.errors import InputError


def people(n, seed, largest_family=3):
    rng = np.random.default_rng(seed)
    family = np.repeat(np.arange(n), rng.integers(1, largest_family + 1, n))[:n]
    return pd.DataFrame(
        {
            "participant_id": [f"p{i}" for i in range(n)],
            "family_id": [f"f{i}" for i in family],
            "age": rng.integers(20, 80, n).astype(float),
            "site": rng.choice(list("ABCDEFG"), n),
        }
    )


def held_out(table, **keys):
    return [set(table.participant_id.iloc[fold.test]) for fold in split(table, related_groups(table), **keys)]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    n=st.integers(45, 200),
    folds=st.integers(2, 6),
    seed=st.integers(0, 999),
    by=st.sampled_from(["family", "site"]),
)
def test_everyone_is_held_out_once_and_never_beside_a_relative_in_training(n, folds, seed, by):
    table = people(n, seed, largest_family=2)
    made = split(table, related_groups(table), folds=folds, seed=seed, by=by)
    assert sorted(np.concatenate([fold.test for fold in made])) == list(range(n))
    for fold in made:
        for column in ("family_id", "site") if by == "site" else ("family_id",):
            assert not set(table[column].iloc[fold.train]) & set(table[column].iloc[fold.test])


@settings(max_examples=15, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999), by=st.sampled_from(["family", "site"]))
def test_folds_do_not_depend_on_the_order_of_rows(seed, by):
    table = people(80, seed)
    shuffled = table.sample(frac=1, random_state=seed).reset_index(drop=True)
    assert held_out(table, seed=seed, by=by) == held_out(shuffled, seed=seed, by=by)


def test_another_seed_gives_other_folds():
    assert held_out(people(80, 0), seed=0) != held_out(people(80, 0), seed=1)


def test_folds_match_in_age_and_size_far_better_than_chance():
    table = people(200, 1, largest_family=1)
    folds = split(table, related_groups(table))
    assert np.std([table.age[fold.test].mean() for fold in folds]) < 0.1 * table.age.std() / np.sqrt(40)
    assert {len(fold.test) for fold in folds} == {40}


def test_people_set_aside_are_whole_families_of_every_age():
    table = people(300, 2)
    rest, aside = set_aside(table, related_groups(table), np.arange(300), 40, np.random.default_rng(0))
    assert 40 <= len(aside) <= 50 and len(rest) + len(aside) == 300
    assert not set(table.family_id[rest]) & set(table.family_id[aside])
    assert abs(table.age[aside].mean() - table.age.mean()) < 3


def test_too_few_people_are_refused():
    with pytest.raises(InputError, match="Too few people for folds=5"):
        held_out(people(4, 0, largest_family=1))


def test_a_family_larger_than_a_fold_is_named(caplog):
    table = people(80, 0)
    warn_of_large_family(table, related_groups(table), 5)
    assert not caplog.text
    table.loc[30:, "family_id"] = "0"
    warn_of_large_family(table, related_groups(table), 5)
    held_out(table)
    assert len(caplog.messages) == 1 and 'family_id "0" joins 50 of 80 scans' in caplog.text
