import pytest

from peakmesh import InputError
from support.tariffs import settings

STEP = {"from_kw": 0, "fee": 10}


def charges(*tables, **keys):
    return {"demand": list(tables), **keys}


@pytest.mark.parametrize(
    ("tariff", "message"),
    [
        ({"demand": {"per_kw": 1}}, "double brackets"),
        (charges({}), "has no price"),
        (charges({"per_kw": 1, "steps": [STEP]}), "has both per_kw and steps"),
        (charges({"steps": [STEP, STEP]}), "list the steps upwards"),
        (charges({"steps": [STEP, {"from_kw": 5, "fee": 4}]}), "not its increase"),
        (charges({"per_kw": 1, "minutes": 7}), "divide a day"),
        (charges({"per_kw": 1, "ratchet": {"share": 0.8}}), 'add period = "month"'),
        (charges(*[{"name": "a", "per_kw": 1}] * 2), "2 demand charges are called 'a'"),
        ({"season": [{"months": [1], "price_per_kwh": 1}] * 2}, "month 1 is in 2 seasons"),
        ({"holidays": ["25.12."]}, "give a date as 2026-04-06"),
    ],
)
def test_a_bad_tariff_is_refused_with_the_fix(tariff, message):
    with pytest.raises(InputError, match=message):
        settings(tariff)


def test_there_is_one_billing_day():
    tariff = charges({"per_kw": 1})
    assert settings(tariff, live={"billing_day": 9}).tariff.calendar.billing_day == 9
    with pytest.raises(InputError, match="give it under"):
        settings(tariff | {"billing_day": 3}, live={"billing_day": 9})


def test_new_keys_reach_the_handshake_only_when_they_are_used():
    plain = settings({}).handshake
    assert sum(key.startswith("tariff.") for key in plain) == 5
    assert settings({"export_price_per_kwh": 0}).handshake.keys() > plain.keys()
    hourly, quarterly = (settings(charges({"per_kw": 1, "minutes": m})) for m in (60, 15))
    assert hourly.handshake != quarterly.handshake
