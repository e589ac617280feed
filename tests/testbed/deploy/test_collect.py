import json
import os
import time

import pytest

from peakmesh.deploy.collect import collect
from peakmesh_agent.negotiation.plan import LoadPlan, Plan
from peakmesh_agent.runtime.once import NOT_FINAL
from peakmesh_protocol.errors import RunError


@pytest.fixture
def loads(tmp_path):
    for name in "abc":
        (tmp_path / "loads" / name).mkdir(parents=True)
    return tmp_path / "loads"


def leave_plans(loads, names, missing="", final=True):
    for name in names:
        plan = Plan(
            status="optimal",
            method="admm",
            rounds=40,
            peak_kw=2 * (3 - len(missing)),
            peak_lower_bound_kw=1.5,
            missing=[*missing],
            notes=[] if final else [NOT_FINAL],
            slot_starts=["first", "second"],
            total_kw=None,
            loads={name: LoadPlan(power_kw=[1, 2])},
        )
        (loads / name / "plan.json").write_text(plan.to_json())


def test_the_parts_of_a_split_fleet_are_kept_apart(loads, tmp_path):
    leave_plans(loads, "a", missing="bc")
    leave_plans(loads, "bc", missing="a")
    collect(loads, tmp_path, since_s=0, wait_s=100)
    plan = json.loads((tmp_path / "plan.json").read_text())
    assert (plan["total_kw"], plan["missing"], plan["peak_lower_bound_kw"]) == ([2, 4], ["a"], 1.5)
    assert [*json.loads((tmp_path / "plan-part-2.json").read_text())["loads"]] == ["a"]


def test_a_load_that_died_after_adopting_still_counts(loads, tmp_path):
    leave_plans(loads, "a", final=False)
    leave_plans(loads, "bc")
    [plan] = collect(loads, tmp_path, since_s=0, wait_s=100)
    assert (plan.status, [*plan.loads]) == ("optimal", [*"abc"])


def test_a_plan_with_a_share_lost_claims_no_proof(loads, tmp_path):
    leave_plans(loads, "abc")
    (loads / "a/plan.json").write_text("{")
    [plan] = collect(loads, tmp_path, since_s=0, wait_s=100)
    assert (plan.status, plan.missing, plan.peak_lower_bound_kw) == ("deadline", ["a"], None)


def test_plans_that_are_not_final_or_are_an_earlier_runs_are_not_taken(loads, tmp_path):
    leave_plans(loads, "ab", final=False)
    leave_plans(loads, "c")
    os.utime(loads / "c/plan.json", (0, 0))
    with pytest.raises(RunError, match="no agent finished"):
        collect(loads, tmp_path, since_s=time.time() - 1000, wait_s=0)
    assert not (tmp_path / "plan.json").exists()
