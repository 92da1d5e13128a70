"""Reading tables and grids."""

import numpy as np
import pytest
from conftest import DATA

import jaxpeb
from jaxpeb import JaxpebWarning
from jaxpeb._base.files.grids import read_grid
from jaxpeb._base.files.tables import CALIBRATION

CLEAN = "q_p,tau_s,eta,h_gas,alpha_z,i_p,epsilon\n3e-7,0.1,1e-3,0.03,0,0.005,0.0162\n3e-6,0.01,3e-3,0.05,0.1,0,8.1e-3\n"
HEADER, FIRST, SECOND = CLEAN.splitlines()
GRID = "q_p = 3e-7\neta = 1e-3\nh_gas = 0.03\nalpha_z = [0, 1e-3]\n"
SAVED_AS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": f"Größen, März\n{CLEAN}".encode("cp1252"),
    "semicolons": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "spaces": "  " + CLEAN.replace(",", "   ").replace("\n", " \n "),
    "case": CLEAN.upper(),
    "authors' names": CLEAN.replace("tau_s", "tau").replace("i_p", "ip"),
    "comments": f"# q_p and eta, varied\n{HEADER}\n# it's a \"test\n{FIRST}  # good, really\n{SECOND}",
    "commented columns": f"# q_p tau_s eta h_gas alpha_z t_corr i_p e_p epsilon\n{CLEAN}",
    "savetxt": "# " + CLEAN.replace(",", " "),
    "title and blanks": f"Run 7: epsilon for eta\n,,,,,,\n{HEADER}\n\n{FIRST}\n,,,,,,\n{SECOND}\n\n",
    "extra columns": f'run,{HEADER},note\nrun #1,{FIRST},"two,\nlines"\nb,{SECOND}\n',
    "fortran": CLEAN.replace("e-", "D-0"),
    "quoted": "\n".join(",".join(f'"{cell.replace(".", ",")}"' for cell in row.split(",")) for row in CLEAN.split()),
    "concatenated": f"{HEADER}\n{FIRST}\n{HEADER}\n{SECOND}\n",
}


@pytest.fixture
def file(tmp_path):
    def write(content):
        (tmp_path / "input").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "input"

    return write


@pytest.mark.parametrize("content", [CLEAN, *SAVED_AS.values()], ids=["clean", *SAVED_AS])
def test_tables_as_people_save_them(file, content):
    table = jaxpeb.read_table(file(content))
    expected = [[3e-7, 0.1, 1e-3, 0.03, 0, 1, 0.005, 0], [3e-6, 0.01, 3e-3, 0.05, 0.1, 1, 0, 0]]
    assert np.transpose(table.params).tolist() == expected
    assert table.epsilon.tolist() == [0.0162, 0.0081]
    assert table.epsilon_err is None


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("h_gas", "height"), "missing column h_gas"),
        (CLEAN.replace("0.05", ""), "line 3: h_gas is empty"),
        (CLEAN.replace("0.05", "5%"), "line 3: h_gas is '5%', not a number"),
        (CLEAN.replace("0.0162", "nan"), "line 2: epsilon is 'nan'"),
        (CLEAN.replace("3e-3", "-3e-3"), "line 3: eta must be in the range .* other sign"),
        (CLEAN.replace("0.03", "0,03"), "line 2 has 8 cells"),
        (CLEAN.replace(",", " ").replace("0.03 ", ""), "line 2 has 6 cells"),
        (f"{HEADER},n\n{FIRST},6\n{SECOND[:-3]}", "line 3 has 7 cells"),
        (CLEAN.replace("i_p", "TAU_S"), "two columns give tau_s"),
        (CLEAN.replace(",", ";").replace("0.01;", "1,000;"), "line 3: '1,000' is ambiguous"),
        (f'{HEADER},note\n{FIRST},"open\n{SECOND},x\n', "line 2: a quotation mark"),
        (f"{HEADER},format_version\n{FIRST},7\n", "newer jaxpeb"),
        (HEADER, "no rows"),
        ("", "found no header"),
        (b"PK\x03\x04", "save it as CSV"),
    ],
)
def test_bad_tables_name_the_line_or_column(file, content, message):
    with pytest.raises(ValueError, match=message):
        jaxpeb.read_table(file(content))


@pytest.mark.parametrize("name", ["inclination", "i_p (max)"])
def test_a_column_that_may_be_meant_is_not_ignored_in_silence(file, name):
    with pytest.warns(JaxpebWarning, match="if it is i_p"):
        jaxpeb.read_table(file(CLEAN.replace("i_p", name)))


@pytest.mark.parametrize("delimiter", [",", " ", "\t"])
@pytest.mark.parametrize("heading", ["i_p [deg]", "i_p (degrees)", "i_p/deg", "ip[60 arcmin]"])
def test_a_unit_in_the_header(file, heading, delimiter):
    table = jaxpeb.read_table(file(CLEAN.replace(",", delimiter).replace("i_p", heading).replace("eta", "eta [-]")))
    np.testing.assert_allclose(table.params.i_p, np.radians([0.005, 0]))


def test_an_optional_column_may_be_wholly_empty(file):
    table = jaxpeb.read_table(file(f"t_corr,{HEADER},r_planet,epsilon_err\n,{FIRST},,\n,{SECOND},,\n"))
    assert (table.params.t_corr.tolist(), table.epsilon_err, dict(table.extra)) == ([1, 1], None, {})


def test_format_version_1_opens_whole():
    table = jaxpeb.read_table(DATA / "sweep_v1.csv")
    assert table.params.tau_s.tolist() == [0.1, 0.3]
    assert table.extra["method"].tolist() == ["seom", "seom"]
    assert table.extra["seed"].tolist() == [7, 7]
    assert len(table.extra) + 10 == len((DATA / "sweep_v1.csv").read_text().split("\n")[0].split(","))


def test_radius_and_inflow_are_columns_of_tables_and_keys_of_grids(file):
    table = jaxpeb.read_table(file(f"{HEADER},R planet,inflow\n{FIRST},2e-5,0\n{SECOND},0,1d-5\n"))
    assert table.extra["r_planet"].tolist() == table.extra["R planet"].tolist() == [2e-5, 0]
    assert table.extra["inflow"].tolist() == [0, 1e-5]
    points = read_grid(file(GRID + "tau_s = 1\nr_planet = [0, 1e-5]\ninflow = 2e-5\n"))
    assert [p[8:10] for p in points] == [(0, 2e-5), (1e-5, 2e-5)] * 2


@pytest.mark.parametrize("cell", ["1.5", "-1", "Earth"])
def test_a_column_of_the_users_own_named_r_planet_still_opens_but_is_never_used(file, cell):
    path = file(f"{HEADER},r_planet\n{FIRST},{cell}\n")
    with pytest.warns(JaxpebWarning, match="line 2: r_planet"):
        table = jaxpeb.read_table(path)
    assert len(table.extra["r_planet"]) == 1
    for use in (lambda: jaxpeb.sweep(path), lambda: jaxpeb.sweep(table), lambda: jaxpeb.refit(table)):
        with pytest.raises(ValueError, match="r_planet"):
            use()


def test_grid_of_lists_ranges_blocks_and_samples(file):
    blocks = (
        "[[grid]]\ntau_s = {start = 0.01, stop = 1, num = 3}\n"
        "[[grid]]\ntau_s = 1\ni_p = [0, 0.01]\n"
        "[[grid]]\nsample = 20\ntau_s = {start = 1e-4, stop = 1e-3}\n"
    )
    points = read_grid(file((GRID + blocks).encode("utf-16")))
    assert [(p.tau_s, p.alpha_z) for p in points[:6]] == [(t, a) for t in (0.01, 0.1, 1) for a in (0, 1e-3)]
    assert [p.i_p for p in points[6:8]] == [0.01, 0.01]  # the repeated points are dropped
    assert len(points) == 28
    assert all(1e-4 <= p.tau_s <= 1e-3 for p in points[8:])


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ("", "no value for tau_s"),
        ("taus = 0.1", "unknown key 'taus'; did you mean 'tau_s'"),
        ("tau_s = 0.1\n[grid]\nmass = 1", "grid 1: unknown key 'mass'"),
        ("tau_s = []", "tau_s is an empty list"),
        ('tau_s = "0.1"', "tau_s must be a number"),
        ("tau_s = [0.1, -1]", "0 < tau_s"),
        ("tau_s = {start = 0.1, stop = 1}", "lacks num"),
        ("tau_s = 0.1\ni_p = {start = 0, stop = 0.1, num = 3}", "log range of i_p"),
        ("tau_s = 0,1", "line 5"),
        ("tau_s = {start = 0.1, stop = 1, num = 1_000_000_000}", "2,000,000,000 points"),
    ],
)
def test_bad_grids_name_the_key(file, more, message):
    with pytest.raises(ValueError, match=message):
        read_grid(file(GRID + more))


def test_calibration_table_is_its_sweep_file_and_precise():
    table = jaxpeb.calibration_table()
    assert np.transpose(table.params).tolist() == [list(p[:8]) for p in read_grid(CALIBRATION.with_suffix(".toml"))]
    assert len(table.epsilon) >= 400
    large = table.epsilon > 1e-4
    assert (table.epsilon_err[large] <= 0.03 * table.epsilon[large]).all()
