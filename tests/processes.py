"""Random processes, and their stationary law from nothing but Python's own arithmetic."""

import numpy as np
from scipy.sparse.csgraph import connected_components

import pfqn


def birth_death(up, down, most=None, **parameters):
    moves = {"up": {"rate": up, "change": {"n": 1}}, "down": {"rate": down, "change": {"n": -1}}}
    counts = {"n": {"max": most} if most else {}}
    return pfqn.Process.from_dict(
        {"parameters": parameters, "counts": counts, "transitions": moves}
    )


def link(circuits=30):
    moves = {}
    for name, size, load in (("voice", 1, 12), ("video", 4, 3)):
        fits = f"voice + 4*video + {size} <= C"
        moves[f"{name}_in"] = {"rate": load, "when": fits, "change": {name: 1}}
        moves[f"{name}_out"] = {"rate": name, "change": {name: -1}}
    counts = {"voice": {}, "video": {}}
    return pfqn.Process.from_dict(
        {"parameters": {"C": circuits}, "counts": counts, "transitions": moves}
    )


def drawn(rng):
    """A finite process with the sizes C and K. About half of them have a product form."""
    names = list("abc"[: rng.randint(2, 3)])
    speeds = {k: rng.choice(["1", k, f"min({k}, 2)", f"({k} + 1)"]) for k in names}
    counts, moves = {name: {} for name in names}, {}

    def add(source, target, when="1", step=1):
        rate = f"{rng.randint(1, 5)} * {speeds.get(source, 1)}"
        change = {k: sign * step for k, sign in ((source, -1), (target, 1)) if k}
        moves[f"t{len(moves)}"] = {"rate": rate, "when": when, "change": change}

    kind = rng.choice(["loss", "ring", "star", "line"])
    if kind == "loss":
        sizes = {name: rng.randint(1, 3) for name in names}
        used = " + ".join(f"{size}*{name}" for name, size in sizes.items())
        for name in names:
            step = rng.choice([1, 1, 1, 1, 2])
            add(None, name, f"{used} + {sizes[name] * step} <= C", step)
            add(name, None, step=step)
    elif kind == "line":
        add(None, "a", f"{' + '.join(names)} < C")
        for source, target in zip(names, [*names[1:], None], strict=True):
            add(source, target)
    else:
        counts["a"]["start"] = "C"
        for k, name in enumerate(names):
            if kind == "ring":
                add(name, names[k - 1])
            elif k:
                add("a", name)
                add(name, "a")
    if rng.random() < 0.4:
        counts[names[-1]]["max"] = "K"
    if rng.random() < 0.4:
        move, (x, y) = rng.choice(list(moves.values())), rng.sample(names, 2)
        guards = [f"{x} < K", f"{x} > 1", f"{x} != K", f"{x} <= {y} + K", f"{x} + {y} < K + 2"]
        move["when"] += f" and {rng.choice(guards)}"
    sizes = {"C": rng.randint(2, 7), "K": rng.randint(1, 4)}
    return {"parameters": sizes, "counts": counts, "transitions": moves}


def law_of(data):
    """The probability of each recurrent state, and each transition's rate; None if not unique."""
    names, sizes = list(data["counts"]), data["parameters"]

    def value(text, state=()):
        return eval(str(text), sizes | dict(zip(names, state, strict=False)))  # noqa: S307

    most = [value(own.get("max", 10**9)) for own in data["counts"].values()]
    states = [tuple(value(own.get("start", 0)) for own in data["counts"].values())]
    events = []
    for state in states:
        for name, move in data["transitions"].items():
            after = tuple(n + move["change"].get(k, 0) for k, n in zip(names, state, strict=True))
            fits = all(0 <= n <= top for n, top in zip(after, most, strict=True))
            if fits and value(move["when"], state) and (rate := value(move["rate"], state)):
                states += [after] * (after not in states)
                events.append((name, state, after, rate))
    arcs = np.zeros((len(states),) * 2)
    for _, state, after, _ in events:
        arcs[states.index(state), states.index(after)] = 1
    parts = connected_components(arcs, connection="strong")[1]
    closed, *others = (k for k in set(parts) if not arcs[parts == k][:, parts != k].any())
    if others:
        return None
    index = {states[at]: k for k, at in enumerate(np.flatnonzero(parts == closed))}
    events, matrix = [own for own in events if own[1] in index], np.zeros((len(index),) * 2)
    for _, state, after, rate in events:
        matrix[index[after], index[state]] += rate
        matrix[index[state], index[state]] -= rate
    matrix[0] = 1
    law = dict(zip(index, np.linalg.solve(matrix, np.eye(len(index))[0]), strict=True))
    flows = dict.fromkeys(data["transitions"], 0)
    for name, state, _, rate in events:
        flows[name] += law[state] * rate
    return law, flows
