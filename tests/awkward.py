"""Jobs whose names a careless output would run, typeset or clip."""

from support import lease_job, schedule, segment

HOSTILE = ["<script>alert(1)</script>", "=1+1", "[/bold] $x^$"]
NAMES = [
    *HOSTILE,
    '"><img src=x onerror=alert(1)>',
    "@SUM(A1)",
    "-2+3",
    "007",
    "<r>rich & text</r>",
    "_{{ 7*7 }} `x` \\frac",
    "北京航空租赁股份有限公司第一号宽体飞机融资专项计划",
    "Compagnie Générale de Réassurance Aéronautique et Maritime de Wallonie-Bruxelles, succursale de Zürich (1)",
    "W" * 80,
]


def awkward_deals(count, **keys):
    """Each deal has all the insurers, and they bear the deals' names."""
    insurers = [
        {"name": name, "pd_strength": "bb", "group": NAMES[0] if at < 2 else None} for at, name in enumerate(NAMES)
    ]
    shares = dict.fromkeys(NAMES, 1 / len(NAMES))
    deals = [{"name": name, "shares": shares, "schedule": schedule(6)} for name in NAMES[:count]]
    return {"model": "npi", "insurers": insurers, "deals": deals, "scenarios": 20_000, **keys}


def awkward_obligors(**keys):
    """Each is its own pool. Some have a PD and others a rating."""
    obligors = [
        {"name": name, "pool": name, "exposure": 10 * size, "lgd": 0.5} | ({"pd": 0.03} if size % 2 else {"sp": "BB"})
        for size, name in enumerate(NAMES, 1)
    ]
    return {"model": "copula", "obligors": obligors, "scenarios": 20_000, "contributions": True, **keys}


def awkward_segments(**keys):
    segments = [segment(name, exposure=1e6 * size) for size, name in enumerate(NAMES, 1)]
    return lease_job(*segments, **{"scenarios": 20_000, "block_size": 4000, **keys})
