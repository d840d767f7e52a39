"""Stated chances rest on the family's own history, once there is enough of it."""

import json

import pytest

from fdrcore import day_shares
from fdrflow.deciding.tally import Tally
from tests.support.engine import Family, look


@pytest.mark.parametrize(("past", "z"), [(49, 0.0), (50, 0.0), (50, 3.0)])
def test_a_chance_follows_the_last_looks_of_fifty_claims_or_more(past, z):
    family = Family()
    family.night(7, [look(f"e{n}", 7, z=z + (n - 25) / 100) for n in range(past)])
    ended = [look(f"e{n}", 8, z=z + (n - 25) / 100, is_final=True) for n in range(past)]
    family.night(8, ended)
    standing = family.night(22, [look("next", 22, z=2.0, start=8)])["next"]

    prior = day_shares.fit_prior([round(z + (n - 25) / 100, 2) for n in range(past)], [0.57] * past)
    usual, own = (
        day_shares.chance_to_ship(2.0, 14, 14, 7, True, standing.threshold, given)
        for given in (None, prior)
    )
    assert standing.chance_to_ship == pytest.approx(own)
    assert own == usual if past < 50 else (own > usual) == (z > 0)


def test_the_history_is_bounded_and_survives_json():
    tally = Tally()
    for number in range(1000):
        tally = tally.after([], [[number / 1000, 1.0]])
    assert 300 <= len(tally.last_looks) < 325
    assert tally.last_looks[-1] == [0.999, 1.0]
    assert json.loads(json.dumps(tally._asdict())) == tally._asdict()
