"""Damaged input, for which the only outcomes are a model or a `PfqnError`.

pytest runs a few hundred of each kind. For longer: `python -m tests.fuzz SECONDS`.
"""

import io
import random
import re
import sys
import time
import traceback
import warnings
import zipfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import count

import openpyxl

import pfqn
from tests.featured import FEATURED
from tests.samples import EVERYTHING, JMVA, LOOP, with_service

_WORDS = r"""( ) [ ] { } < > / , ; : = # " ' & * ** // % - + . \ ! | &a *a <<: &#0; !!set ---
0 1 -1 2 0.5 1,5 1e308 1e-320 1e999 nan inf null true 99999999999999999999
n jobs exit if else and or min( max( exp( log( sqrt( factorial( binomial( n[a] mu"""
WORDS = [*_WORDS.split(), *"\0\ud800\u2212\u0663 \n\t"]
TOKEN = re.compile(r"\w+(?:\.\d+)?|\s+|.", re.DOTALL)
SHEET = "xl/worksheets/sheet1.xml"
PLANT = [
    ["Machine", "Cycle time [s]", "CV", "MTBF [min]", "MTTR [min]", "Availability", "Buffer after"],
    ["saw", 52, 0.2, 240, 8, None, 5],
    ["lathe", "56", 0, None, 6, "95%", None],
]
PROCESS = """[parameters]
C = 6
[counts]
a = { max = 9 }
b = { start = 1 }
[transitions]
a_in = { rate = 2, when = "a + 2*b + 1 <= C", change = { a = 1 } }
b_in = { rate = "1/(1 + a)", when = "a + 2*b + 2 <= C", change = { b = 1 } }
a_out = { rate = "min(a, 2)", change = { a = -1 } }
b_out = { rate = "b", change = { b = -1 } }
"""
# These are solved too, if they are still models.
SOLVED = ("process", "policies")


@cache
def _workbook():
    """Its files, by name."""
    book, packed = openpyxl.Workbook(), io.BytesIO()
    for row in PLANT:
        book.active.append(row)
    book.save(packed)
    with zipfile.ZipFile(packed) as files:
        return {name: files.read(name) for name in files.namelist()}


def _packed(sheet):
    """A workbook with this sheet. Now and then a byte of the archive is damaged too."""
    packed, rng = io.BytesIO(), random.Random(sheet)
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as files:
        for name, content in (_workbook() | {SHEET: sheet}).items():
            files.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    data = bytearray(packed.getvalue())
    if rng.random() < 0.2:
        data[rng.randrange(len(data))] = rng.randrange(256)
    return bytes(data)


def samples():
    full = pfqn.Network.from_dict(EVERYTHING)
    services = {
        "s1": {"mean": 1, "scv": 0.4},
        "s2": {"distribution": "weibull", "mean": 1, "shape": 2},
    }
    line = with_service(pfqn.split([1, 2, 3], [3, 2, 2], 0.8, "BAS"), **services)
    switching = {
        "classes": {"a": {"population": 2}, "b": {"population": 0}},
        "stations": {
            "x": {"rate": 1, "discipline": "PS", "routing": {"y:a": 0.5, "y:b": 0.5}},
            "y": {"rate": 2, "servers": "inf", "routing": "x"},
        },
    }
    region = """<blockingRegion name="r"><regionNode nodeName="s1"/><globalConstraint maxJobs="2"/>
    <classConstraint jobClass="Class1" maxJobsPerClass="1"/>
    <dropRules jobClass="Class1" dropThisClass="true"/></blockingRegion></sim>"""
    simulations = [pfqn.dumps(own, "jsimg") for own in (line, pfqn.Network.from_dict(switching))]
    featured = [pfqn.Network.from_dict(own) for own in FEATURED.values()]
    with warnings.catch_warnings(action="ignore"):
        simulations += [pfqn.dumps(own, "jsimg") for own in featured]
    return {
        "process": [PROCESS],
        "policies": [pfqn.dumps(own) for own in featured],
        "xlsx": [_workbook()[SHEET].decode()],
        "expression": ["max(0, 1 - n/4) if n < 3 and mu > 1 else 2**-n", "binomial(5, n) / exp(3)"],
        **{
            kind: [pfqn.dumps(own, kind) for own in (full, line)]
            for kind in ("toml", "yaml", "json")
        },
        "jmva": [JMVA],
        "jsimg": [*simulations, simulations[0].replace("</sim>", region)],
        "csv": [
            'Line;;\nname;rate;capacity;scv\n"a";1,5;2;\nb;2.000,5;3;2\n',
            "mean,servers\n1,2\n",
            "".join(",".join(str(x or "") for x in row) + "\n" for row in PLANT),
        ],
    }


def damaged(text, rng):
    """XML is mostly damaged in its values and whole tags, so that it gets past the parser."""
    for _ in range(rng.choice([1, 1, 2, 4])):
        if text.startswith("<") and rng.random() < 0.9:
            parts = re.split(r'(?<=")([^"<>=]*)(?="[ />])|(?<=>)([^<>\s]+)(?=<)|(<[^<>]*/>)', text)
            places = [k for k, own in enumerate(parts) if k % 4 and own]
        else:
            parts = text.splitlines(True) if rng.random() < 0.2 else TOKEN.findall(text)
            places = range(len(parts))
        if places:
            k, other = rng.choice(places), parts[rng.choice(places)]
            word = rng.choice(WORDS)
            parts[k] = rng.choice(["", word, word, other, other, parts[k] + word, word * 300])
            text = "".join(filter(None, parts))
    return text


def read(kind, text):
    if kind == "expression":
        network = pfqn.Network.from_dict(LOOP | {"parameters": {"mu": 2}})
        return pfqn.solve(network.with_values({"stations.a.acceptance": text}), exact=True)
    data = text.encode("utf-8", "surrogatepass")
    if kind in SOLVED:
        return pfqn.solve(pfqn.loads(data, "toml"), threads=1, time_limit=0.2, max_memory="20MB")
    data = _packed(data) if kind == "xlsx" else data
    values = {"blocking": "BAS"} if kind == "csv" else {}
    return pfqn.loads(data, kind if len(text) % 4 else None, values=values)


def survives(kind, texts, seed):
    """Whether the input was still a model."""
    rng = random.Random(seed)
    with warnings.catch_warnings(action="error"), suppress(pfqn.PfqnError):
        warnings.simplefilter("ignore", pfqn.PfqnWarning)
        read(kind, damaged(rng.choice(texts), rng))
        return True
    return False


def _fuzzed(kind, seconds):
    texts, end, models, faults = samples()[kind], time.monotonic() + seconds, 0, set()
    for seed in count():
        began = time.process_time()
        if time.monotonic() > end:
            return f"{kind}: {seed:,} inputs, {models:,} still models", len(faults)
        try:
            models += survives(kind, texts, seed)
            assert time.process_time() - began < 2, "it took too long"
        except Exception as error:
            if (place := traceback.extract_tb(error.__traceback__)[-1][:2]) not in faults:
                print(kind, seed, *place, repr(error)[:200], flush=True)
            faults.add(place)


if __name__ == "__main__":
    kinds = list(samples())
    with ProcessPoolExecutor(len(kinds)) as pool:
        results = list(pool.map(_fuzzed, kinds, [float(sys.argv[1])] * len(kinds)))
    print(*(line for line, _ in results), sep="\n")
    sys.exit(any(faults for _, faults in results))
