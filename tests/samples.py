"""Models that several tests share."""

LOOP = {
    "population": 5,
    "blocking": "RS-RD",
    "stations": {
        "a": {"rate": 1, "capacity": 3, "routing": "b"},
        "b": {"mean": 0.5, "capacity": 4, "routing": "a"},
    },
}

JMVA = """<?xml version="1.0" encoding="ISO-8859-1"?><model><parameters>
<classes><closedclass name="c" population="2"/></classes><stations>
<delaystation name="B\xfcro"><servicetimes><servicetime customerclass="c">1</servicetime>
</servicetimes><visits><visit customerclass="c">2</visit></visits></delaystation>
<ldstation name="b"><servicetimes><servicetimes customerclass="c">1;0.25</servicetimes>
</servicetimes><visits><visit customerclass="c">1</visit></visits></ldstation>
</stations></parameters></model>"""

# Every key of the format.
EVERYTHING = {
    "version": 1,
    "name": 'A "mixed" model\\\n\u00e9\u4e2d\U0001f600',
    "blocking": "Stop",
    "deadlock": "swap",
    "parameters": {"mu": 35.0, "third": "1/3", "lambda": "mu * third", "stations": 1e-9},
    "population_limits": {"max": 50},
    "classes": {
        "batch": {"population": 2},
        "idle": {"population": 0},
        "web": {"min": 1, "max": 9, "arrival_factors": [1, 0.5], "departure_factors": "min(n, 1)"},
    },
    "regions": {"no": {"stations": ["cpu", "1"], "min": 0, "max": 8}},
    "stations": {
        "cpu": {
            "rate": "mu",
            "servers": 2,
            "capacity": 6,
            "discipline": "PS",
            "rate_factors": "1 + n[web] / 10",
            "acceptance": [1, 0.9],
            "groups": {"all": {"classes": ["batch", "web"], "capacity": 5, "acceptance": [1.0]}},
            "classes": {
                "batch": {"mean": 2, "routing": "1:idle", "capacity": 1},
                "web": {"arrival_rate": "lambda", "routing": {"d.1 é": "third", "exit": "2/3"}},
            },
        },
        "1": {
            "service": {"D0": [[-2, 0], [0, -4]], "D1": [[0, 2], [4, 0]]},
            "servers": "inf",
            "routing": "cpu:batch",
        },
        "d.1 é": {
            "service": {"distribution": "erlang", "mean": "unset", "phases": 3},
            "waiting_room": 0,
            "blocking": "RS-FD",
            "routing": {"cpu": "1 / (1 + jobs[cpu])", "exit": "1 - 1 / (1 + jobs[cpu])"},
        },
        "null": {
            "saturated": True,
            "classes": {"web": {"service": {"alpha": [1], "T": [[-1]]}, "routing": "exit"}},
        },
    },
}


# The service process of Casale, De Nitto Personé and Smirni, whose phases last for hours.
SLOW_MAP = {
    "D0": [[-1.016212022108574, 0], [0, -0.015702871508448]],
    "D1": [[1.016186165025678, 0.000025857082896], [0.001569887597955, 0.014132983910493]],
}


def with_service(network, **services):
    return network.with_values({f"stations.{name}.service": s for name, s in services.items()})
