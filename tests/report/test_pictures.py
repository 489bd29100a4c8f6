import math
from html.parser import HTMLParser

import pytest

import pfqn
from pfqn.cli import main

NASTY = '<script>"$a$" \\N &amp;'
NETWORK = pfqn.cyclic([1, 2, 3], 2, 4, "BAS", names=[NASTY, "b", "c"]).with_values({"name": NASTY})


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    def of_class(self, name):
        return [own for _, own in self.tags if own.get("class") == name]


@pytest.mark.parametrize(
    "network", [NETWORK, pfqn.central_server(range(1, 101), 9, 20, "RS-RD"), pfqn.tandem([1], 3, 2)]
)
def test_the_report_stands_alone_and_shows_every_station(network, tmp_path):
    source, report, plot = (tmp_path / name for name in ("m.toml", "r.html", "p.png"))
    pfqn.save(network, source)
    assert main(["solve", str(source), "--report", str(report), "--plot", str(plot)]) == 0
    page, result = Page(report.read_text("utf-8")), pfqn.solve(network)
    assert not any(tag == "script" or {"src", "href"} & own.keys() for tag, own in page.tags)
    assert f"The bottleneck is {result.bottleneck}." in page.text
    assert len(page.of_class("station bottleneck")) == 1
    assert sum(tag == "figure" for tag, _ in page.tags) == len(network.stations)
    widths = [own["style"] for own in page.of_class("blocked") if "style" in own]
    assert widths == [f"width:{own.blocked:.2%}" for own in result.stations.values()]
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_an_approximate_report_says_so(tmp_path):
    source, report = tmp_path / "m.toml", tmp_path / "r.html"
    pfqn.save(NETWORK, source)
    assert main(["solve", str(source), "--method", "decomposition", "--report", str(report)]) == 0
    assert "These figures are approximate" in report.read_text("utf-8")


@pytest.mark.parametrize(
    "make",
    [
        lambda network: network,
        pfqn.solve,
        pfqn.discover,
        lambda network: pfqn.verify(network, {NASTY: "2**n", "b": "1", "c": "1"}),
        lambda network: pfqn.sweep(network, {"population": [1, 2]}),
        lambda network: pfqn.allocate(network, 7),
    ],
)
def test_a_notebook_shows_names_as_text(make):
    page = Page(make(NETWORK)._repr_html_())
    assert NASTY in page.text
    assert all(tag != "script" for tag, _ in page.tags)


def report_of(network, tmp_path, command, *flags):
    pfqn.save(network, source := tmp_path / "m.toml")
    assert main([command, str(source), *flags, "--report", str(tmp_path / "r.html")]) == 0
    return Page((tmp_path / "r.html").read_text("utf-8"))


def test_the_report_has_the_percentiles_and_the_worth_of_speed(tmp_path):
    """A stay in M/M/1 is exponential with the rate 2 - 1, and its mean falls by 2% for 1%."""
    text = report_of(pfqn.tandem([2], arrival_rate=1), tmp_path, "solve").text
    assert f"95% within{math.log(20):.4g}" in text
    assert f"99% within{math.log(50):.4g}" in text  # half of the jobs do not wait
    assert "s1-2%" in text


def test_a_part_that_cannot_be_had_is_left_out_with_its_reason(tmp_path):
    """Only the mean matters to the solution, and there is no chain to follow a job in."""
    fixed = {"service": {"distribution": "deterministic", "mean": 1}, "discipline": "PS"}
    queue = {"stations": {"q": {"arrival_rate": 0.5, "routing": "exit", **fixed}}}
    text = report_of(pfqn.Network.from_dict(queue), tmp_path, "solve", "--exact").text
    assert "The time through the network is left out." in text


def test_the_report_of_an_allocation_shows_before_and_after(tmp_path):
    """M/M/1/K at the load 1/2 is idle 2/3 of the time with K = 1, and 64/127 with K = 6."""
    page = report_of(pfqn.tandem([2], 1, 1), tmp_path, "allocate", "--loss", "0.01")
    widths = [own["style"] for own in page.of_class("starved") if "style" in own]
    assert widths[:2] == [f"width:{2 / 3:.2%}", f"width:{64 / 127:.2%}"]
