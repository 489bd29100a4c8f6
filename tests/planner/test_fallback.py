import pfqn
from pfqn.cli import main

LONG = pfqn.tandem([1] * 40, 3, blocking="BAS")


def test_auto_approximates_and_says_so_unless_it_is_forbidden(tmp_path, capsys):
    path = str(tmp_path / "line.toml")
    pfqn.save(LONG.with_values({"name": "A long line"}), path)
    assert main(["solve", path, "--precision", "0.2", "--explain"]) == 0
    printed = capsys.readouterr()
    assert printed.out.splitlines()[0].split() == ["Method:", "simulation", "(approximate)"]
    assert "no exact route fits. The chain of about" in printed.out
    assert "decomposition  not needed" in printed.out
    assert main(["solve", path, "--exact"]) == 3
    assert main(["bounds", path, "--stations", "s1,s2", "--format", "csv"]) == 0
    assert pfqn.solve(LONG, time_limit=1e-3).method == "decomposition"
