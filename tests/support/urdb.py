"""A made-up rate in the form of the Utility Rate Database, and a year of load to bill with it."""

import numpy as np

SUMMER = range(5, 9)  # Counted from 0.


def schedule(winter, summer):
    return [list(summer if month in SUMMER else winter) for month in range(12)]


RATE = {
    "label": "abc",
    "name": "General Service",
    "utility": "Example Power",
    "energyratestructure": [[{"rate": 0.08}], [{"rate": 0.11, "adj": 0.01}], [{"rate": 0.25}]],
    "energyweekdayschedule": schedule([0] * 7 + [1] * 13 + [0] * 4, [0] * 14 + [2] * 5 + [1] * 5),
    "energyweekendschedule": schedule([0] * 24, [0] * 16 + [1] * 4 + [0] * 4),
    "demandratestructure": [[{"rate": 0}], [{"rate": 4}], [{"rate": 15, "adj": 1.5}]],
    "demandweekdayschedule": schedule([0] * 7 + [1] * 4 + [0] * 13, [0] * 14 + [2] * 5 + [1] * 5),
    "demandweekendschedule": schedule([0] * 24, [0] * 24),
    "flatdemandstructure": [[{"rate": 6, "max": 50}, {"rate": 9}], [{"rate": 11}]],
    "flatdemandmonths": [int(month in SUMMER) for month in range(12)],
    "demandwindow": 15,
    "fixedchargefirstmeter": 2,
    "fixedchargeunits": "$/day",
}
RATCHET = {"lookbackpercent": 0.8, "lookbackrange": 4}


def year_kw():
    """In quarter-hours."""
    slot = np.arange(365 * 96)
    return (30 + slot * 7919 % 1013 / 25) * (1.2 + np.sin(slot / 1900))
