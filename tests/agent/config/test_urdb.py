import json
import tomllib

import numpy as np
import pytest
import tomli_w

import peakmesh
from peakmesh.fleet.agent_tables import agent_table
from peakmesh_agent.runtime.config import read_shared_settings
from support.fleets import fleet, house
from support.tariffs import bill, costs
from support.urdb import RATCHET, RATE, year_kw


@pytest.fixture
def saved(tmp_path):
    def saved(content):
        path = tmp_path / "rate.json"
        path.write_text(content if isinstance(content, str) else json.dumps(content))
        return str(path)

    return saved


def read(urdb, **keys):
    table = fleet(house(), slot_minutes=15, tariff={"urdb": urdb, **keys})
    table["horizon"]["timezone"] = "America/Denver"
    return peakmesh.load_fleet(table)


# From Utilityrate5 of NREL-PySAM 7.1.1, by the recipe in docs/testing.md.
@pytest.mark.parametrize(("changes", "dollars"), [({}, 79831.10), (RATCHET, 85020.24)])
def test_a_year_of_quarter_hours_costs_what_pysam_says(saved, changes, dollars):
    tariff = {"urdb": saved(RATE | changes)}
    year = bill(year_kw(), tariff, start="2018-01-01T00:00", slot_minutes=15)
    assert round(year.total, 2) == dollars


@pytest.mark.parametrize(
    ("ratchet", "morning_kw"), [("all_hours", 40), ("own_hours", 16), ("flat_only", 10)]
)
def test_the_ratchet_applies_where_the_user_says(saved, ratchet, morning_kw):
    urdb = {"file": saved(RATE | RATCHET), "ratchet": ratchet, "peaks_kw": {"2025-12": 20}}
    total_kw = np.full(24, 10.0)
    total_kw[2] = 40
    assert costs(total_kw, {"urdb": urdb}) == [6 * 40, 4 * morning_kw]


def test_a_reply_a_list_and_the_bulk_download_give_the_same_tariff(saved):
    bulk = {
        key.replace("structure", "Strux").replace("schedule", "Sched"): (
            [{"rateTiers": tiers} for tiers in value] if "structure" in key else value
        )
        for key, value in RATE.items()
    }
    forms = [RATE, {"items": [RATE]}, [RATE], bulk, "\ufeff" + json.dumps(RATE | {"x": None})]
    first, *others = (read(saved(form)).shared.handshake for form in forms)
    assert others == [first] * 4
    several = saved([RATE | {"label": "other", "fixedchargefirstmeter": 9}, RATE])
    assert read({"file": several, "label": "abc"}).shared.handshake == first


def test_an_agent_is_told_the_tariff_and_needs_no_file(saved, tmp_path):
    whole = read(saved(RATE | RATCHET))
    table = tomllib.loads(tomli_w.dumps(agent_table(whole, "house")))
    assert "urdb" not in table["tariff"]
    assert read_shared_settings(table, "agent", tmp_path)[0].handshake == whole.shared.handshake


def test_the_tables_own_keys_go_over_the_rates(saved):
    own = [{"name": "flat demand 0", "earlier_peaks_kw": [30]}, {"name": "extra", "per_kw": 1}]
    tariff = {"urdb": saved(RATE), "price_per_kwh": 1, "demand": own}
    assert costs([10], tariff) == [6 * 30, 10, 0]
    assert bill([10], tariff, start="2026-07-01T00:00").lines[0].cost == 10


@pytest.mark.parametrize(("rules", "earned"), [("Net Metering", 0.8), ("Net Billing Hourly", 0)])
def test_export_earns_what_the_metering_rules_say(saved, rules, earned):
    sold = bill([-10], {"urdb": saved(RATE | {"dgrules": rules})}).lines[1]
    assert sold.cost == pytest.approx(-earned)


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"mincharge": 25}, "not modelled: the minimum charge (mincharge)"),
        ({"coincidentratestructure": [[{"rate": 3}]]}, "the grid's own peak"),
        ({"energyratestructure": [[{"rate": 1, "max": 9}, {"rate": 2}]] * 3}, "the kWh used"),
        ({"flatdemandunit": "kVA"}, "a kVA is billed as a kW"),
        ({"demandrateunit": "hp"}, "demand period 1, which is priced per 'hp'"),
        ({"enddate": 1451520000}, "the rate ended on 2015-12-31"),
        (RATCHET, "check the rate sheet"),
    ],
)
def test_what_is_not_modelled_is_named(saved, changes, warning):
    assert read(saved(RATE | {"fueladjustmentsmonthly": [0] * 12})).warnings == []
    assert warning in read(saved(RATE | changes)).warnings[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("<html>", "is not JSON"),
        ({"items": [{"label": "abc"}]}, "download one with detail=full"),
        ([RATE, RATE], "holds 2 rates: choose one with"),
        (RATE | {"energyweekendschedule": None}, "but no energyweekendschedule"),
        (RATE | {"flatdemandmonths": [2] * 12}, "names period 2"),
        (RATE | {"lookbackpercent": 80}, "if you mean 80 %, write 0.8"),
        (RATE | {"demandwindow": 7}, "rate.json: demand.1.minutes is 7"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(saved, content, message):
    with pytest.raises(peakmesh.InputError, match=message):
        read(saved(content))
