"""Released agents add to the same sums, so the order of the values is part of the protocol."""

import numpy as np

from peakmesh_agent.negotiation.sums import BoundSum, CheckSum, FleetTotals


def test_the_totals_are_laid_out_as_documented():
    values = np.arange(8.0)
    totals = FleetTotals.from_vector(values, slots=2)
    assert [totals.largest_kw, totals.drawing_loads, totals.meters, totals.billed_kw] == [
        0,
        1,
        2,
        3,
    ]
    assert totals.uncontrolled_kw.tolist() == [4, 5]
    assert totals.fixed_kw.tolist() == [6, 7]
    assert totals.to_vector().tolist() == values.tolist()


def test_a_check_is_laid_out_as_documented():
    values = np.arange(9.0)
    check = CheckSum.from_vector(values, slots=2)
    assert [check.private_cost, check.relaxation_gap, check.estimate_weight] == [0, 1, 2]
    assert check.flows_kw.tolist() == [[3, 4]]
    assert check.weighted_multipliers.tolist() == [5, 6, 7, 8]
    assert check.to_vector().tolist() == values.tolist()


def test_a_bound_is_laid_out_as_documented():
    bound = BoundSum(failures=0, least_costs=[1.0, 2.0])
    assert bound.to_vector().tolist() == [0, 1, 2]
    assert BoundSum.from_vector(np.arange(3.0)) == bound
