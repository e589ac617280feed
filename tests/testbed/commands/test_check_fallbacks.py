from support.fleets import battery, car, fleet, room, write
from support.tools import peakmesh

METER = {"name": "meter", "kind": "meter", "power_kw": 6}
PLUG = {"payload": "ON", "payload_off": "OFF", "payload_release": "ON"}


def check(tmp_path, *loads, limit_kw=14):
    tariff = {"site_limit_kw": limit_kw, "export_price_per_kwh": 0}
    table = fleet(*loads, tariff=tariff, live={}, mqtt={})
    return peakmesh("check", write(table, tmp_path / "fleet.toml"))


def test_check_prints_fallbacks_that_fit_beside_the_building(tmp_path):
    done = check(tmp_path, METER, car("a", fallback_kw=2), car("b"), battery())
    lines = [line for line in done.stdout.splitlines() if line.startswith("fallback")]
    assert lines == ["fallback of a: 2 kW", "fallback of b: 6 kW", "fallback of battery: 0 kW"]
    assert done.stderr == ""


def test_check_warns_of_all_that_could_break_the_limit_after_a_failure(tmp_path):
    slow = METER | {"device": {"report_s": 300}}
    plug = room(device={"relay": True, "command": PLUG})
    warnings = check(tmp_path, slow, plug, car(fallback_kw=7), limit_kw=12).stderr
    assert "'meter': report_s is 300" in warnings
    assert "'room' cannot fail safe: it keeps to its last command" in warnings
    assert "add up to 13.00 kW, so a failure could exceed the limit of 12 kW" in warnings


def test_provision_warns_of_it_too(tmp_path):
    check(tmp_path, METER, room(device={"relay": True, "command": PLUG}))
    [path] = tmp_path.glob("*.toml")
    done = peakmesh("provision", path, "--out", tmp_path / "site", "--loopback", "7000")
    assert done.returncode == 0 and "'room' cannot fail safe" in done.stderr


def test_a_fallback_that_the_load_cannot_run_at_is_refused(tmp_path):
    done = check(tmp_path, car(fallback_kw=9))
    assert done.returncode == 2 and "fallback_kw is 9" in done.stderr
