from peakmesh_protocol.membership import MAX_RETURNS, Membership


def pair():
    return Membership(["oven", "ev"], timeout_s=10, now_s=0)


def test_silence_is_counted_from_the_last_sign_of_life():
    membership = pair()
    membership.heard("ev", 6)
    assert [membership.silent(now_s) for now_s in (9, 10, 16)] == [[], ["oven"], ["ev", "oven"]]


def test_our_own_absence_is_not_their_silence():
    membership = pair()
    membership.heard("ev", 100)
    membership.discount_absence(98, now_s=100)
    assert [membership.silent(now_s) for now_s in (107, 108, 110)] == [[], ["oven"], ["ev", "oven"]]


def test_a_dropped_neighbour_counts_as_heard_only_while_it_keeps_greeting():
    membership = pair()
    membership.drop("ev")
    assert membership.may_return(10) == {"ev": False}
    membership.greeted("ev", 11)
    assert [membership.may_return(12), membership.may_return(21)] == [{"ev": True}, {"ev": False}]


def test_a_flapping_neighbour_comes_back_only_so_often():
    membership, admitted = pair(), []
    for _ in range(MAX_RETURNS + 1):
        membership.drop("ev")
        admitted.append(membership.admit("ev", 0))
    assert admitted == [True] * MAX_RETURNS + [False]
    assert (membership.active(), membership.may_return(0)) == (["oven"], {})


def test_a_new_neighbour_is_not_waited_for_and_a_removed_one_is_a_stranger():
    membership = pair()
    assert not membership.rewire({"ev", "oven", "pump"}, 1)
    assert membership.dropped() == ["pump"]
    assert membership.rewire({"oven", "pump"}, 2)
    assert "ev" not in membership
