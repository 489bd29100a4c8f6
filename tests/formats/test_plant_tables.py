"""Lines as plants keep them, in CSV and in workbooks."""

import datetime
import io
import json
import zipfile
from pathlib import Path

import openpyxl
import pytest

import pfqn
from pfqn.cli import main
from pfqn.model.moments import scv_of

SHARED = Path(__file__).parents[3] / "shared" / "lines"
SHEET = "xl/worksheets/sheet1.xml"
HEADER = ["Machine", "Cycle time [s]", "MTBF [min]", "MTTR [min]", "Buffer after"]
ROWS = [["saw", 30, 95, 5, 4], ["mill", 45.5, None, None, 0], ["wash", 20, 18, 2, None]]
# Mean, scv, time up, time down and waiting room, in seconds.
LINE = [(30, 0, 5700, 300, None), (45.5, 0, None, None, 4), (20, 0, 1080, 120, 0)]


def numbers(network):
    scope, found = network.scope, []
    for own in network.stations.values():
        given = (own.mtbf, own.mttr, own.waiting_room)
        found.append(
            (
                float(own.service.mean(scope)),
                scv_of(own.service, scope),
                *(None if value is None else float(scope.value(value)) for value in given),
            )
        )
    return found


def workbook(edit=None, **sheets):
    book, data = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if edit:
        edit(book.worksheets[-1])
    book.save(data)
    return data.getvalue()


def patched(data, old, new):
    changed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(changed, "w", 8) as target:
        assert any(old in source.read(name) for name in source.namelist())
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return changed.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        "Machine,Cycle time [s],MTBF [min],MTTR [min],Buffer after\n"
        "saw,30,95,5,4\nmill,45.5,,,0\nwash,20,18,2,\n",
        "Line 2;;;;\n\nStation;Buffer before (parts);Cycle-Time in s;MTTF (h);MTTR, s\n"
        "saw;-;30;19/12;300\nmill;4;45,5;n/a;N/A\nwash;0;20;0,3;120\n\nAs of last May\n",
        "Operation,CT,,Availability,Mean time to repair (MTTR),Output buffer\n,s,,%,min,pcs\n"
        "saw,30,,95,5,4\nmill,45.5,,100,,0\nwash,20,,90%,2,7\n",
        "name,Cycle time (sec),MTBF (cycles),Availability,Buffer after,SCV\n"
        "saw,30,190,0.95,4,0\nmill,45.5,0,,0,\nwash,20,54,90 %,,0.0\n",
    ],
)
def test_engineers_headers_and_units_give_the_same_line(text):
    network = pfqn.loads(text)
    assert numbers(network) == LINE
    assert (network.blocking, network.stations["saw"].saturated) == ("BAS", True)
    assert network.time_unit in ("s", "sec")


@pytest.mark.parametrize(
    ("title", "cell"), [("Std. Dev.", "1"), ("SD [min]", "60"), ("CV", "50%"), ("SCV", "0.25")]
)
def test_variability_may_be_given_in_three_ways(title, cell):
    network = pfqn.loads(f"Process,Avg. Hours,{title},Number-Required\na,2,{cell},3\nb,1,,\n")
    assert [own[:2] for own in numbers(network)] == [(2, 0.25), (1, 1)]
    assert (network.stations["a"].servers, network.time_unit) == (3, "hour")
    assert (
        "no variability is given for b, so the times are taken to be exponential" in network.notes
    )


def test_scrap_leaves_the_line():
    network = pfqn.loads("Machine,Mean,Yield\na,2,95%\nb,1,\n")
    assert pfqn.solve(network).stations["b"].throughput == pytest.approx(0.475)
    assert any("scrap" in note for note in network.notes)


def test_the_buffer_after_the_last_machine_closes_a_loop():
    network = pfqn.loads(
        "Machine,Cycle time,Buffer after\na,1,2\nb,1,5\n", values={"population": 3}
    )
    assert [own.waiting_room for own in network.stations.values()] == [5, 2]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("MTTR\na,1,5", "line 2, mttr: there is an MTTR and no MTBF"),
        ("MTBF,MTTR\na,1,n/a,5", "line 2, mttr: there is an MTTR and no MTBF"),
        ("MTBF,MTTR\na,1,50,", "line 2, mtbf: there is an MTBF and no MTTR"),
        ("MTBF,MTTR\na,1,-50,5", "line 2, mtbf: -50 is negative"),
        ("MTBF,MTTR\na,1,unknown,5", "line 2, mtbf: 'unknown' is not a number"),
        ("MTBF [h],MTTR [h]\na,1,50,5", "column 'Cycle time': its unit"),
        ("MTBF [moons],MTTR\na,1,50,5", "column 'MTBF .moons.': the unit 'moons' is not known"),
        *(
            (f"Availability,MTTR\na,1,{cell},5", "line 2, availability: .* is 105%")
            for cell in ("105%", "105", "1.05")
        ),
        ("Availability [%],MTTR\na,1,0.95,5", "may be 0.95% or 95%"),
        ("Availability\na,1,95%", "line 2, availability: there is no MTTR"),
        ("Availability,MTBF,MTTR\na,1,80%,95,5", "the MTBF and the MTTR give 95.0%"),
        ("Buffer after\na,1,\nb,1,", "line 2, buffer_after: the buffer has no size"),
        ("Buffer after\na,1,2\nb,,", "line 3, cycle_time: the machine has no cycle time"),
        ("Buffer after [min]\na,1,2", "this is a time"),
        ("Buffer after,Buffer before\na,1,2,2", "two columns"),
        ("CV,SCV,SCV\na,1,2,2,2", "two columns"),
        ("MTFB,MTTR\na,1,20,2", "there is no column 'MTFB'"),
        ("Distribution\na,1,normal", "line 2, distribution"),
    ],
)
def test_a_fault_names_its_cell(text, words):
    with pytest.raises(pfqn.ModelError, match=words):
        pfqn.loads(f"Machine,Cycle time,{text}\n", "csv")


def test_a_workbook_is_read_from_the_sheet_that_holds_the_line():
    rows = [["Line 2"], [], [None, *HEADER], *([None, *row] for row in ROWS)]
    rows[4][2] = "45,5"
    rows.insert(4, [])
    network = pfqn.loads(workbook(Cover=[["Plant", 7]], Line=rows))
    assert numbers(network) == LINE
    assert "the line is in sheet 'Line'" in network.notes


def test_a_percent_format_and_merged_cells_are_read_as_they_are_shown():
    def edit(sheet):
        sheet["C2"].number_format = "0%"
        sheet.merge_cells("C2:C3")
        sheet.merge_cells("D2:D3")

    rows = [["Machine", "Cycle time", "Availability [%]", "MTTR"], [10, 1, 0.95, 5], [20, 1]]
    assert numbers(pfqn.loads(workbook(edit, Line=rows))) == [(1, 0, 95, 5, None)] * 2


def test_several_lines_need_a_choice(tmp_path, capsys):
    path = tmp_path / "plant.xlsx"
    path.write_bytes(workbook(Old=[HEADER, ROWS[0]], New=[[], HEADER, *ROWS]))
    with pytest.raises(pfqn.ModelError, match="sheet 'Old', cell A1; sheet 'New', cell A2"):
        pfqn.load(path)
    assert numbers(pfqn.load(path, sheet="New")) == LINE
    assert main(["convert", str(path), "--sheet", "New"]) == 0
    assert "wash" in capsys.readouterr().out


def test_a_formula_is_read_only_if_its_value_is_stored():
    data = workbook(Line=[HEADER, ["saw", 30, "=90+5", 5, 4], *ROWS[1:]])
    empty = b"<v />" if b"<v />" in zipfile.ZipFile(io.BytesIO(data)).read(SHEET) else b"<v></v>"
    for unsaved in (data, patched(data, empty, b"<v>0</v>")):
        with pytest.raises(pfqn.ModelError, match=r"sheet 'Line', cell C2: .* no stored value"):
            pfqn.loads(unsaved)
    assert numbers(pfqn.loads(patched(data, empty, b"<v>95</v>"))) == LINE


def hide(sheet):
    sheet.row_dimensions[3].hidden = True


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: workbook(L=[HEADER, ["a", datetime.time(0, 1)]]), "cell B2: .* not a number"),
        (lambda: workbook(L=[HEADER, ["a", datetime.date(2024, 5, 1)]]), "cell B2: .* a date"),
        (lambda: workbook(L=[HEADER, ["a", "#DIV/0!"]]), "cell B2: .* not a number"),
        (lambda: workbook(L=[HEADER, ["a", "1,250"]]), "cell B2: .* decimals or thousands"),
        (lambda: workbook(hide, L=[HEADER, *ROWS]), "row 3: this row is hidden"),
        (lambda: workbook(L=[["a", "b"]]), "sheet 'L': no row names"),
        (lambda: workbook(L=[HEADER])[:-40], "damaged"),
        (lambda: b"\xd0\xcf\x11\xe0" + bytes(500), "Save it as .xlsx"),
        (lambda: patched(workbook(L=[HEADER]), b"<sheetData>", b" " * 2**25), "20 MiB"),
    ],
)
def test_a_workbook_that_cannot_be_read_says_where_and_why(make, words):
    with pytest.raises(pfqn.ModelError, match=words):
        pfqn.loads(make())


@pytest.mark.skipif(not SHARED.exists(), reason="../shared/lines is absent")
@pytest.mark.parametrize(("name", "throughput"), [("a", 1.687), ("b", 0.13466)])
def test_the_published_lines_run_as_they_are(name, throughput, capsys):
    path = str(SHARED / f"line-{name}.csv")
    assert main(["solve", path, "--format", "json", "--precision", "0.05"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["system"]["throughput"] == pytest.approx(throughput, rel=0.005)
    assert found["time_unit"] == {"a": None, "b": "s"}[name]


@pytest.mark.parametrize(
    "text",
    [
        "machine;cycle time [s];MTBF [min];MTTR [min]\n;sec;min;min\na;2,5;1,125;0,5",
        "machine;cycle time;MTBF;MTTR\na;2,5 s;1,125 min;30s",
        "machine;cycle time [s];MTBF [min];MTTR [s]\na;2,5 sec;1,125;30 s",
    ],
)
def test_units_may_be_repeated_below_the_header_or_beside_the_numbers(text):
    network = pfqn.loads(text, "csv")
    throughput = pfqn.solve(network, precision=0.002).system.throughput
    assert (network.time_unit, throughput) == ("s", pytest.approx(67.5 / 97.5 / 2.5, rel=0.004))


@pytest.mark.parametrize("cells", [("2 s", "3 min"), ("2 s", "3"), ("2", "inf")])
def test_a_column_whose_cells_differ_in_their_units_is_refused_by_its_cell(cells):
    with pytest.raises(pfqn.ModelError, match=r"line [23], cycle_time"):
        pfqn.loads("machine,cycle time\na,{}\nb,{}".format(*cells), "csv")


def test_a_doubtful_number_is_read_by_the_decimal_mark_of_its_column():
    network = pfqn.loads("machine;mean;scv\na;1,125;0.5\nb;0,5;0.5", "csv")
    assert float(network.stations["a"].service.mean(network.scope)) == 1.125


@pytest.mark.parametrize(
    ("rest", "words"),
    [
        ("\nShifts per day,3", "line 5: this row stands apart"),
        ("Subtotal,2,5\nc,1,", "line 4: 'Subtotal' looks like a summary"),
        *(
            (f"{name},2,", "summary")
            for name in ("Line total", "Total (line)", "Takt time", "Max", "Σ")
        ),
    ],
)
def test_a_row_that_may_be_no_machine_is_refused(rest, words):
    with pytest.raises(pfqn.ModelError, match=words):
        pfqn.loads(f"machine,cycle time,buffer after\na,1,2\nb,1,3\n{rest}", "csv")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("rate [1/h],SD\n60,5", "of the rate or of the time"),
        ("machine,CT [min/100 pcs]\na,5", "several parts"),
    ],
)
def test_a_column_that_may_not_be_about_one_part_is_refused(text, words):
    with pytest.raises(pfqn.ModelError, match=words):
        pfqn.loads(text, "csv")


def test_a_workbook_is_read_as_it_is_shown(tmp_path):
    from openpyxl import Workbook
    from openpyxl.styles import Font

    def loaded(*rows, formats=(), is_struck=False):
        book = Workbook()
        for row in (*rows, ["machine", "cycle time", "MTBF", "MTTR"], ["a", 1.125, 4, 10]):
            book.active.append(row)
        cells = book.active[book.active.max_row]
        for cell, own in zip(cells[1:], formats, strict=False):
            cell.number_format = own
        cells[0].font = Font(strike=is_struck)
        book.save(tmp_path / "line.xlsx")
        return pfqn.load(tmp_path / "line.xlsx")

    for network in (
        loaded([None, "s", "h", "min"]),
        loaded(formats=['0 "s"', '0" h"', r"0\ \m\i\n"]),
    ):
        station, value = network.stations["a"], network.scope.value
        assert (network.time_unit, value(station.mtbf), value(station.mttr)) == ("s", 14400, 600)
        assert float(station.service.mean(network.scope)) == 1.125
    with pytest.raises(pfqn.ModelError, match="cell A2: this cell is struck through"):
        loaded(is_struck=True)
