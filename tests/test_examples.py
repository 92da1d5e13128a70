"""The notebooks, and the examples in the README and the docs, run as written."""

import json
import re
import shlex
from contextlib import nullcontext

import matplotlib.pyplot as plt
import numpy as np
import pytest
from conftest import DATA, ROOT, approx

import jaxpeb
from jaxpeb._interface.cli.main import run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
SLOW = ("api", "2-sweep-and-refit", "3-gradients", "4-vertical-transport", "5-dichotomy", "6-growing-planets")
SLOW += ("8-your-own-gas", "9-what-pebbles-do", "gas", "pebbles", "runs", "correction", "sweeps", "README")
SLOW += ("isolation", "step")


def case(path, *more):
    return pytest.param(path, *more, marks=[pytest.mark.slow] * (path.stem in SLOW), id=path.name)


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXPEB_QUICK", "1")
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: (plt.gcf().canvas.draw(), plt.close()))


def skip_if_missing(text):
    for name in re.findall(r"import (astropy|rebound)", text):
        pytest.importorskip(name)


def check_ensemble(v):
    assert abs(v["r"].epsilon - v["aimed"].epsilon) < 3 * (v["r"].error + v["aimed"].error)


def check_refit(v):
    assert v["fit"].converged


def check_search(v):
    assert 0.02 < v["best"] < 0.2  # from 0.5


def check_vertical(v):
    assert v["seom"].scale_height < 0.9 * v["sca"].scale_height


def check_dichotomy(v):
    """The two values are those of Ormel & Liu's script."""
    assert v["myr"][-1] == approx(1.184, rel=0.01)
    assert v["inner_gain"] == approx(0.909, rel=0.01)
    assert v["derivative"] == approx((v["largest_inner"](1.05e-3) - v["largest_inner"](0.95e-3)) / 1e-4, rel=0.01)


def check_growth(v):
    # Beside the lightest planet, pebbles drift in at a speed that is in proportion to the radius.
    light, tau_s = v["params"](v["m_planet"][:, 0], v["tau_s"], v["alpha"]), v["tau_s"]
    drift = v["YEARS"] * np.log(1.4) * (1 + tau_s**2) / (2 * light.eta * tau_s)
    assert (abs(v["years"][:, 0] - drift) < 0.1 * drift + 3 * v["years_err"][:, 0]).all()  # The method is good to 10%.
    assert (np.diff(v["years"]) > 0).all() and (v["years"][:, -1] > 1e5).all()
    outer, inner, _ = v["leaky"].transpose(1, 0, 2)
    assert (np.diff(outer[:, -1]) < 0).all()  # Small grains leak best.
    assert (outer[:, -1] > 1.01 * outer[:, 200]).all() and (inner[:, -1] > 1.01 * inner[:, 200]).all()
    np.testing.assert_allclose(v["sharp"][:, 0, -1], v["isolation"][:3], rtol=1e-2)
    assert v["rows"]["held for 0.1 Myr"][3] > 1.3 * v["rows"]["held for 0.1 Myr"][1]  # behind a shallower gap
    assert v["SEED"] < np.exp(v["value"]) < v["HEAVIEST"]
    assert v["slope"] == approx(
        (v["log_mass"](np.log(1.1e-4)) - v["log_mass"](np.log(1e-4 / 1.1))) / np.log(1.21), rel=0.02
    )


def check_n_body(v):
    assert (v["masses"][-1] > 1.5 * v["masses"][0]).all()
    assert v["eccentricities"].max() > 2e-3


def check_own_gas(v):
    assert v["corrected"][0] < v["corrected"][-1] < 0.95 * v["without"][-1]
    ends = [v["log_mass"](np.log(1.4) + h) for h in (-0.05, 0.05)]
    assert v["slope"] == approx((ends[1] - ends[0]) / 0.1, rel=0.02)


def check_pebbles(v):
    assert v["density"].sigma.min() < 0.5 and 0 < abs(v["spins"]).max() < 1
    assert (v["torques"][0] > v["torques"][-1]).all()  # turbulence weakens it


CHECKS = (check_ensemble, check_refit, check_search, check_vertical, check_dichotomy, check_growth, check_n_body)
CHECKS += (check_own_gas, check_pebbles)


@pytest.mark.parametrize(("path", "check"), [case(*pair) for pair in zip(NOTEBOOKS, CHECKS, strict=True)])
def test_notebook(path, check):
    variables, text = {}, path.read_text(encoding="utf-8")
    skip_if_missing(text)
    assert '"image/png"' in text  # the manual shows the stored pictures
    for cell in json.loads(text)["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), variables)
    check(variables)


@pytest.mark.parametrize("path", list(map(case, PAGES)))
def test_page(path, tmp_path):
    """Python blocks run in order, TOML blocks become the file they name, and `jaxpeb` lines are carried out.

    A block may warn only if it says so.
    """
    for run_file in DATA.glob("*.npz"):
        (tmp_path / run_file.name).symlink_to(run_file)
    text, variables = path.read_text(encoding="utf-8"), {}
    skip_if_missing(text)
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            with pytest.warns(jaxpeb.JaxpebWarning) if "# warns" in block else nullcontext():
                exec(block, variables)
        elif language == "toml":
            (tmp_path / block.split()[1]).write_text(block)
        elif language == "sh":
            for line in re.findall(r"(?:^|bin/)jaxpeb (.*)", block, re.MULTILINE):
                assert run(shlex.split(line, comments=True)) == 0, line
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (path.parent / target).exists(), target


def test_api_page_names_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in jaxpeb.__all__ if f"`{name}" not in text] == []
