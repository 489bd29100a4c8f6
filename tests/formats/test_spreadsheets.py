import warnings

import pytest

import pfqn

NAMES = ["saw", "paint, red", "3"]
LINE = pfqn.tandem([1.25, 0.5, 1200], [1, 3, 1000], blocking="BAS", servers=[1, 2, 1], names=NAMES)


def read(text, **values):
    return pfqn.loads(text, values={"blocking": "BAS"} | values)


@pytest.mark.parametrize(
    "text",
    [
        'name,rate,capacity,servers\nsaw,1.25,1,\n"paint, red",0.5,3,2\n3,1200,1000,1\n',
        'name,rate,capacity,servers\nsaw,1.250,1,\n"paint, red",.5,3,2\n3,"1,200","1,000",1\n',
        "Line 4;;;\n;;;\nStation;Rate (1/h);Capacity;Servers;\r\nsaw;1,250;1;1;\r\n;;;;\r\n"
        "paint, red;0,5;3;2,0;\r\n3;1.200,0;1 000;;\r\n\r\n",
        "sep=\t\n\tservers\tNAME\tcapacity\trate\n\t\tsaw\t1\t1,25\n\t2\tpaint, red\t3\t0,5\n"
        "\t\t3\t1.000\t1,2E+03",
    ],
)
def test_a_line_is_read_as_spreadsheets_save_it(text):
    assert read(text) == LINE


def test_a_population_closes_the_line_and_arrivals_feed_it():
    text = "name;mean;waiting room\ns1;2;6\ns2;0,9;4\n"
    lengths = pfqn.solve(read(text, population=10)).stations.columns["queue_length"]
    assert lengths == pytest.approx([6.7385, 3.2615], abs=1e-4)  # Bolch et al., Example 10.19
    fed = read("rate,scv,arrival rate\n1,0.5,0.5\n")
    assert pfqn.solve(fed).stations["s1"].queue_length == pytest.approx(0.875)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name;rate\na;1.250\n", "line 2, rate: .* decimals or thousands"),
        ("name,rate,capacity\na,1,5,3\n", "line 2: a cell is in no column"),
        ("name,rate,capcity\na,1,3\n", "Did you mean 'capacity'"),
        ("name,rate,buffer\na,1,3\n", "ambiguous"),
        ("name,rate\na,1\na,2\n", "line 3: 'a' stands twice"),
        ("name,rate\na,1\nTotal,1\n", "looks like a summary"),
        ("name,rate\n,1\n", "no name"),
        ("name,speed\na,1\n", "no row names"),
    ],
)
def test_what_is_doubtful_is_an_error(text, words):
    with pytest.raises(pfqn.ModelError, match=words):
        pfqn.loads(text, "csv")


def test_a_column_that_is_not_read_is_named():
    with pytest.warns(pfqn.PfqnWarning, match="Cost"):
        read("name,rate,Cost\na,1,20\n")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            'name,mean,note\na,1,\nb,1.2,"12 inch\nc,2.5,\n',
            "line 3, column 3: a quote is not closed",
        ),
        ('name,mean,note\na,1,"12 inch\nb,2,\nc,2,8"\nd,1,\n', "line 2, column 3: a quote"),
        ("name,mean,capacity\na,1,2024-05-01\n", "line 2, capacity: .* a date or a range"),
        ("name,mean,capacity\na,1,6/3\n", "line 2, capacity: .* a date or a range"),
        *(
            (f"name;mean\na;1\nb;{cell}\n", "line 3, mean: .* a date or a range")
            for cell in ("60-50", "60 – 50", "1/5/2024", "01.05.2024", "1-Mar", "05/06", "9 +- 2")
        ),
        ("name,mean\na,5 min\n", "line 2, mean: '5 min' is not a number"),
        ("name,mean\na,N/A\n", "line 2, mean: 'N/A' is not a number"),
        ("name,mean,Capacity (parts/h)\na,45,80\n", "line 1, column 'Capacity.*is a rate"),
        ("name,mean,capacity per hour\na,45,80\n", "line 1, column 'capacity.*is a rate"),
        ("name,rate (kreq/s),arrival_rate (req/s)\na,2,1\n", "column 'rate.*something else"),
        ("name,rate (MB/s),arrival_rate (Mb/s)\na,2,1\n", "column 'rate.*something else"),
        ("name,mean (min),arrival_rate (dozen/h)\na,2,1\n", "column 'arrival.*something else"),
        ("name,rate,capacity (thousands)\na,2,2\n", "column 'capacity.*single jobs"),
        ("name,rate (min)\na,45\n", "line 1, column 'rate.*does not go with"),
        ("name,mean (min),arrival_rate\na,5,6\n", "line 1, column 'arrival_rate': its unit"),
        ("name,mean (min),arrival_rate (1/shift)\na,5,6\n", "column 'arrival_rate.*its unit"),
    ],
)
def test_a_cell_or_a_header_that_could_be_misread_is_named(text, words):
    with pytest.raises(pfqn.ModelError, match=words), warnings.catch_warnings(action="ignore"):
        pfqn.loads(text, "csv")


@pytest.mark.parametrize(
    "text",
    [
        "name,mean (min),arrival_rate (1/h)\ndesk,5,6\n",
        "name;Mean [s];Arrival rate [jobs per min]\ndesk;300;0,1\n",
        "name,rate (parts/h),arrival rate per day\ndesk,12,144\n",
        "name,mean_time_min,arrival_rate (h^-1)\ndesk,5,6\n",
        "name,rate (1/shift),arrival_rate (1/shift)\ndesk,96,48\n",
        "name,mean,arrival_rate\ndesk,1/12,6\n",
    ],
)
def test_units_are_converted(text):
    assert pfqn.solve(read(text)).stations["desk"].utilization == pytest.approx(0.5)


def test_a_note_of_several_lines_is_no_open_quote():
    with pytest.warns(pfqn.PfqnWarning, match="note"):
        network = read('name,mean,note\na,1,"old, slow\nand loud"\nb,2,\n')
    assert list(network.stations) == ["a", "b"]
