"""A small model for each feature that JMT's files can have."""

ERLANG = {"distribution": "erlang", "mean": 1.25, "phases": 3}
IMMEDIATE = {"service": {"distribution": "immediate"}}


def _two_classes(**station):
    classes = {"a": {"arrival_rate": 0.3, "rate": 0.8}, "b": {"arrival_rate": 0.5, "rate": 2}}
    return {
        "classes": {"a": {"priority": 2.5}, "b": {"priority": -1}},
        "stations": {"q": {"routing": "exit", "classes": classes} | station},
    }


def _weighted(discipline):
    data = _two_classes(discipline=discipline)
    data["stations"]["q"]["classes"]["a"]["weight"] = 4
    return data


def _queue(**station):
    return {"stations": {"q": {"arrival_rate": 0.8, "routing": "exit"} | station}}


def _choosing(choice):
    return {
        "stations": {
            "in": {"rate": 5, "arrival_rate": 1.5, "choice": choice, "routing": ["y", "x"]},
            "x": {"rate": 1.2, "routing": "exit"},
            "y": {"rate": 2, "routing": "exit"},
        }
    }


def _forking(join="all", **fork):
    return {
        "stations": {
            "fork": IMMEDIATE
            | {"arrival_rate": 0.4, "choice": "fork", "routing": ["x", "y"]}
            | fork,
            "x": {"rate": 1.5, "routing": "join"},
            "y": {"rate": 2, "routing": "join"},
            "join": IMMEDIATE | {"join": join, "routing": "exit"},
        }
    }


def _region(**region):
    data = _two_classes(routing="r") | {"blocking": "Loss"}
    data["stations"]["r"] = {"rate": 3, "routing": "exit"}
    return data | {"regions": {"cell": {"stations": ["q", "r"]} | region}}


def _switching_fork():
    data = _forking(routing=["x:task", "y:task"], tasks=[2, 1], arrival_rate=None)
    data["stations"]["fork"]["classes"] = {"job": {"arrival_rate": 0.4}}
    return data | {"classes": {"job": {}, "task": {}}}


_CLOSED_FORK = _forking(arrival_rate=None) | {"population": 3}
_CLOSED_FORK["stations"]["join"]["routing"] = "think"
_CLOSED_FORK["stations"]["think"] = {"mean": 2, "servers": "inf", "routing": "fork"}

FEATURED = {
    **{
        rule: _two_classes(discipline=rule)
        for rule in ("LCFS", "priority", "priority-PR", "SJF", "LJF", "SEPT", "LEPT", "SRPT")
    },
    "priority and SJF": _two_classes(discipline="priority", ties="SJF"),
    "DPS": _weighted("DPS"),
    "GPS": _weighted("GPS"),
    **{
        choice: _choosing(choice)
        for choice in (
            "round-robin",
            "shortest-queue",
            "least-utilization",
            "shortest-response-time",
            "fastest-service",
        )
    },
    "arrivals": _queue(rate=1.2, arrival_rate=None, arrivals=ERLANG),
    "normal": _queue(service={"distribution": "normal", "mu": 0.5, "sigma": 0.5}),
    "pareto": _queue(service={"distribution": "pareto", "mean": 0.6, "shape": 6}),
    "scale by a formula": _queue(mean=2, service_by_load=[{"jobs": 2, "scale": "1/n"}]),
    "scale by a list": _queue(
        mean=1.5, service_by_load=[{"jobs": 2, "service": ERLANG, "scale": [0.8, 0.4]}]
    ),
    "patience": _queue(rate=0.3, servers=2, patience=ERLANG),
    "balking": _queue(rate=0.7, balking=[0.2, 0.5, 1]),
    "fork": _forking(),
    "quorum": _forking(2, tasks=[1, 2]),
    "random tasks": _forking(tasks=[{"1": 0.5, "3": 0.5}, 1]),
    "few forked": _forking(max_forked=1),
    "tasks of a class": _switching_fork(),
    "closed fork": _CLOSED_FORK,
    "region that drops": _region(max=4, sizes={"a": 2}),
    "region with a queue": _region(max=3, waiting=True),
    "region by class": _region(max=5, class_max={"b": 1}, sizes={"b": 2}, waiting=["a"]),
    "source": {
        "blocking": "Loss",
        "stations": {
            "in": {"saturated": True, "source": True, "service": ERLANG, "routing": "q"},
            "q": {"rate": 1, "capacity": 3, "routing": "exit"},
        },
    },
    "blocked source": {
        "blocking": "BAS",
        "stations": {
            "in": {"saturated": True, "source": True, "rate": 1, "routing": "door"},
            "door": IMMEDIATE | {"capacity": 1, "routing": "q"},
            "q": {"rate": 1, "capacity": 2, "routing": "exit"},
        },
    },
    "blocked router": {
        "blocking": "BAS",
        "stations": {
            "door": IMMEDIATE | {"arrival_rate": 0.6, "routing": "q"},
            "q": {"rate": 1, "capacity": 2, "routing": "exit"},
        },
    },
}
