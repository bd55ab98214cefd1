"""The baselines' parameters in each row of the link study, from `ma-gym tune`.

docs/results/nr.md and nr-v0.md have the methods. In a row that is not listed, the id's own
parameters hold.
"""

import json
from pathlib import Path

# Those of `feedback-index`, in the rows of version 0.
TUNED = {
    "radio": (
        "finishing=1.18,urgency=-0.151,equality=0.0376,sharing=0.406,need=1.77,cutoff=5.81,"
        "reach=0.386,caution=-0.00631,crowding=0.708,strain=0.32,conflict=-0.688,finality=0.777,"
        "yielding=-0.191,reserve=0.00157,backoff=-0.807,pending=-0.537,risk=0.474,retry=-0.263,"
        "closing=0.0414,retry_need=0.123"
    ),
    "mcs": (
        "finishing=1.08,urgency=-0.00163,equality=-0.257,sharing=0.526,need=2.3,cutoff=6.15,"
        "reach=0.299,caution=-0.127,crowding=1.42,strain=0.0492,conflict=0.177,finality=0.0593,"
        "yielding=-0.307,reserve=0.219,backoff=-1.02,pending=0.0345,risk=0.137,retry=0.124,"
        "closing=0.481,retry_need=0.117"
    ),
    "sounding": (
        "finishing=0.839,urgency=0.0532,equality=0.61,sharing=0.871,need=1.81,cutoff=2.32,"
        "reach=0.906,caution=-0.0988,crowding=0.954,strain=-0.0215,conflict=-0.178,"
        "finality=-0.00607,yielding=-0.29,reserve=-0.115,backoff=-0.425,pending=-0.676,"
        "risk=0.872,retry=-0.46,closing=0.386,retry_need=-0.468"
    ),
    "subbands": (
        "finishing=0.674,urgency=0.103,equality=0.825,sharing=1.24,need=1.64,cutoff=2.07,"
        "reach=0.875,caution=-0.113,crowding=1.15,strain=0.108,conflict=-0.408,finality=-0.0298,"
        "yielding=-0.144,reserve=-0.148,backoff=-0.106,pending=-1.05,risk=1.33,retry=-0.293,"
        "closing=1.34,retry_need=-0.125"
    ),
    "layers-16": (
        "finishing=0.831,urgency=0.427,equality=0.119,sharing=1.2,need=2.34,cutoff=3.03,"
        "reach=0.469,caution=0.0753,crowding=0.96,strain=0.118,conflict=-0.334,finality=-0.311,"
        "yielding=-0.00307,reserve=0.569,backoff=-1.05,pending=-0.394,risk=-0.475,retry=-0.493,"
        "closing=0.162,retry_need=-0.056"
    ),
    "layers-8": (
        "finishing=0.981,urgency=0.336,equality=-0.00693,sharing=1.16,need=2.71,cutoff=4.58,"
        "reach=0.302,caution=-0.0805,crowding=1.21,strain=0.146,conflict=0.0441,finality=0.657,"
        "yielding=-0.089,reserve=0.347,backoff=-0.43,pending=0.457,risk=-0.32,retry=0.146,"
        "closing=1.74,retry_need=-0.314"
    ),
    "scene": (
        "finishing=0.215,urgency=1.31,equality=0.14,sharing=0.621,need=2.68,cutoff=3.06,"
        "reach=0.933,caution=0.289,crowding=0.714,strain=0.362,conflict=-1.07,finality=0.99,"
        "yielding=-0.398,reserve=0.105,backoff=-0.857,pending=-0.217,risk=-0.445,retry=-0.635,"
        "closing=0.88,retry_need=-0.531"
    ),
}


def controlled_rules(row: str) -> dict[str, str]:
    """The two baselines of a row of version 1, by label, as `evaluate` takes them."""
    tuned = json.loads(Path(__file__).with_suffix(".json").read_bytes()).get(row, {})
    names = {"rule": "conventional", "linear": "link-index"}
    return {label: ":".join(filter(None, (name, tuned.get(name)))) for label, name in names.items()}
