"""The fast loop, which holds the limit and the billed peak between plans.

Each load's `Bidder` says what it would draw at each level of urgency. The bids are added up on
their way to the meter's agent, whose `Regulator` serves as many levels as fit. docs/holding.md
describes the whole.
"""
