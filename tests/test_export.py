"""The exported files, built with warnings as errors, against the package."""

import cProfile
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from conftest import DATA, ORBITS, STANDARD, random_point

import jaxpeb
from jaxpeb._base.inputs.params import params_of
from jaxpeb._base.physics.point import Point
from jaxpeb._interface.cli.main import run
from jaxpeb._surrogates.formulas import emulator
from jaxpeb._surrogates.formulas.evaluation import CHUNK

pytestmark = pytest.mark.filterwarnings("ignore::jaxpeb.JaxpebWarning", "error::RuntimeWarning")
ORDER = (*(name for name in Point._fields if name != "inflow"), "inflow")
FUNCTIONS = [
    (f"{name}{end}", 11 + (name == "epsilon")) for name in ("rate", "epsilon") for end in ("", "_error", "_in_range")
]
C_CALLS = [f"jaxpeb_{f}({', '.join(f'x[{k}]' for k in range(n))})" for f, n in FUNCTIONS]
fortran = pytest.mark.skipif(not shutil.which("gfortran") and "CI" not in os.environ, reason="no gfortran")
STRICT = ["-O2", "-Wall", "-Wextra", "-Werror", "-pedantic"]

C_MAIN = """#define _GNU_SOURCE 1
#include <fenv.h>
#include <stdio.h>
#include "jaxpeb.c"
int main(void) {
    double x[12];
    for (;;) {
        for (int k = 0; k < 12; k++) if (scanf("%lf", x + k) != 1) return 0;
#ifdef __GLIBC__
        feenableexcept(FE_INVALID | FE_DIVBYZERO | FE_OVERFLOW);
#endif
        CALLS
    }
}
"""
KERNEL = """#include "jaxpeb.c"
__global__ void kernel(double *x) { x[0] = CALLS; }
double on_host(double *x) { return CALLS; }
"""
FORTRAN_MAIN = """program main
    use jaxpeb
    implicit none
    double precision, allocatable :: x(:, :)
    allocate(x(12, COUNT))
    read(*, *) x
    CALLS
end program main
"""


def points():
    """Random ones, some far beyond the range; its edges; odd and impossible ones. In the order of the arguments."""
    changes = [{name: x} for name, ends in emulator.COVERED["rate"].items() for x in ends]
    changes += [{"eta": 0}, {"e_p": -0.01}, {"tau_s": 1e-12}, {"tau_s": 50}, *ORBITS]
    changes += [{name: x} for name in Point._fields for x in (np.nan, np.inf, 1e-20, 1e20)]
    changes += [{"q_p": -1e-7}, {"i_p": 60}, {"gust_x": -1}, {"inflow": -1e-5}]
    changes += [{"eta": 0.01, "alpha_z": 3e-6, "tau_s": x} for x in (1e-3, 0.01, 0.1)]  # in the table of a correction
    changes += [{"eta": 0.01, "alpha_z": 3e-9}]  # and in its gap
    edges = [Point(*STANDARD)._replace(**x) for x in changes]
    p = Point(*np.hstack([random_point(300, widen=0.5), random_point(100, widen=6), np.transpose(edges)]))
    return np.transpose([getattr(p, name) for name in ORDER])


@pytest.fixture(scope="module")
def expected():
    return by_the_package(None)


def by_the_package(correction):
    def answers(p):
        beside = {"turbulence": (p.gust_x, p.gust_y, 1), "r_planet": p.r_planet, "correction": correction}
        for function, more in ((jaxpeb.emulate_rate, {}), (jaxpeb.emulate, {"inflow": p.inflow})):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    yield from (*function(params_of(p), **beside, **more), not caught)
                except ValueError:
                    yield from (np.nan, np.nan, False)

    return np.array([list(answers(Point(**dict(zip(ORDER, row, strict=True))))) for row in points().tolist()], float)


def exported(language, path, *more):
    assert run(["export", language, "--out", str(path), *map(str, more)]) == 0
    assert all(word in path.read_text()[:4000] for word in (jaxpeb.__version__, "A178", "A138", "within", "1e-10 to"))
    return path


def imported(path):
    spec = importlib.util.spec_from_file_location("pebbles", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def printed(folder, *build):
    subprocess.run([*build, "-o", "main"], cwd=folder, check=True)
    text = "\n".join(" ".join(map(repr, row)) for row in points().tolist())
    found = subprocess.run([folder / "main"], input=text, capture_output=True, text=True, check=True).stdout
    return np.array([{"T": 1, "F": 0}.get(word, word) for word in found.split()], float)


def from_c(folder, compiler, *more):
    assert re.findall("#include.*", exported("c", folder / "jaxpeb.c", *more).read_text()) == ["#include <math.h>"]
    calls = (f'printf("%.17g ", 1.0 * {call});' for call in C_CALLS)
    (folder / "main.c").write_text(C_MAIN.replace("CALLS", "\n".join(calls)))
    return printed(folder, *compiler, *STRICT, "main.c", "-lm").reshape(-1, 6)


@pytest.mark.parametrize("compiler", [["gcc", "-std=c99"], ["g++", "-std=c++11", "-x", "c++"]], ids=["c", "c++"])
def test_c(tmp_path, expected, compiler):
    np.testing.assert_allclose(from_c(tmp_path, compiler), expected, rtol=1e-10)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("nvcc"), reason="no nvcc")
def test_a_cuda_kernel_can_call_the_c(tmp_path):
    exported("c", tmp_path / "jaxpeb.c")
    (tmp_path / "main.cu").write_text(KERNEL.replace("CALLS", " + ".join(C_CALLS)))
    built = subprocess.run(["nvcc", "-Werror", "all-warnings", "-ptx", "main.cu"], cwd=tmp_path, capture_output=True)
    assert built.returncode == 0, built.stderr


def from_fortran(tmp_path, *more):
    exported("fortran", tmp_path / "jaxpeb.f90", *more)
    calls = (f"print *, jaxpeb_{f}( &\n{', '.join(f'x({k + 1},:)' for k in range(n))})" for f, n in FUNCTIONS)
    (tmp_path / "main.f90").write_text(
        FORTRAN_MAIN.replace("CALLS", "\n".join(calls)).replace("COUNT", str(len(points())))
    )
    flags = ["-std=f2008", "-fno-automatic", "-ffpe-trap=invalid,zero,overflow", *STRICT]
    return printed(tmp_path, "gfortran", *flags, "jaxpeb.f90", "main.f90").reshape(6, -1).T


@fortran
def test_fortran(tmp_path, expected):
    np.testing.assert_allclose(from_fortran(tmp_path), expected, rtol=1e-10)


@fortran
def test_every_language_holds_a_correction(tmp_path):
    header, *rows = (DATA / "recycling_sheet.csv").read_text().splitlines()
    (sheet := tmp_path / "sheet.csv").write_text("\n".join([header, *rows[:60]]))  # with a gap in alpha_z above it
    header, *rows = (DATA / "recycling_layer.csv").read_text().splitlines()
    p = jaxpeb.read_table(DATA / "recycling_layer.csv").params
    (layer := tmp_path / "layer.csv").write_text(
        "\n".join([header, *np.array(rows)[(p.tau_s < 0.03) | (p.q_p > 1.5e-6)]])
    )
    more = "--correction", layer, sheet  # with a hole at one of the three points that lie in its ranges
    expected, module = (
        by_the_package(jaxpeb.correction(more[1:])),
        imported(exported("python", tmp_path / "p.py", *more)),
    )
    in_python = np.transpose([getattr(module, name)(*points().T[:count]) for name, count in FUNCTIONS])
    assert expected[:, 2].sum() == 2 and "tau_s is outside" in module.__doc__ and "a hole" in module.__doc__
    for found in (from_c(tmp_path, ["gcc", "-std=c99"], *more), from_fortran(tmp_path, *more), in_python):
        np.testing.assert_allclose(found, expected, rtol=1e-8)


@fortran
@pytest.mark.slow
def test_f2py_wraps_the_fortran_as_its_head_says(tmp_path, expected, monkeypatch):
    pytest.importorskip("mesonbuild")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    (line,) = re.findall("python (-m numpy.f2py .*)", exported("fortran", tmp_path / "jaxpeb.f90").read_text())
    subprocess.run([sys.executable, *line.split()], cwd=tmp_path, check=True, capture_output=True)
    wrapped = imported(next(tmp_path.glob("pebbles*.so"))).jaxpeb
    found = [[getattr(wrapped, f"jaxpeb_{name}")(*row[:count]) for name, count in FUNCTIONS] for row in points()]
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.fixture(scope="module")
def module(tmp_path_factory):
    path = exported("python", tmp_path_factory.mktemp("export") / "pebbles.py")
    assert re.findall("(?m)^ *(?:import|from) .*", path.read_text()) == ["import numpy as np"]
    return imported(path)


def test_python(module, expected):
    with np.errstate(all="raise"):
        found = [getattr(module, name)(*points().T[:count]) for name, count in FUNCTIONS]
    np.testing.assert_allclose(np.transpose(found), expected, rtol=1e-10)
    assert module.rate(*points()[0, :11].tolist()) == pytest.approx(expected[0, 0], rel=1e-10)
    assert module.epsilon(3e-7, [[0.1], [0.2]], [1e-3, 2e-3, 3e-3], 0.03, 0).shape == (2, 3)
    assert module.rate(3e-7, [], 1e-3, 0.03, 0).shape == (0,)


def test_python_takes_many_points_in_parts(module):
    tau_s = np.geomspace(1e-3, 1, 2 * CHUNK + 2).reshape(2, -1).T
    expected = jaxpeb.emulate_rate(STANDARD._replace(tau_s=tau_s)).rate
    np.testing.assert_allclose(module.rate(*STANDARD._replace(tau_s=tau_s)), expected, rtol=1e-10)


def test_python_converts_or_refuses_units_and_keeps_masks(module):
    u, table, masked, pint, xr = map(
        pytest.importorskip, ("astropy.units", "astropy.table", "astropy.utils.masked", "pint", "xarray")
    )
    rate, degrees = partial(module.rate, *STANDARD[:5]), np.array([0.05, 0.1])
    expected, in_pint = rate(i_p=np.radians(degrees)), degrees * pint.get_application_registry().degree
    listed, column = [0.05 * u.deg, 6 * u.arcmin], table.Column(degrees, unit="deg")
    for i_p in (degrees * u.deg, listed, np.array(listed, object), column):
        np.testing.assert_allclose(rate(i_p=i_p), expected, rtol=1e-10)
    assert rate(e_p=1 * u.percent) == rate(e_p=0.01) == rate(e_p=xr.DataArray(0.01, attrs={"units": "1"}))
    for r_planet in (6400 * u.km, 1 * u.deg, xr.DataArray(6400, attrs={"units": "km"}), in_pint, xr.DataArray(in_pint)):
        with pytest.raises(ValueError, match="r_planet has the unit"):
            rate(r_planet=r_planet)
    mask = np.array([False, True])
    for i_p in (
        np.ma.masked_array(np.radians(degrees), mask),
        np.ma.masked_array(degrees * u.deg, mask),
        masked.Masked(degrees * u.deg, mask),
        table.MaskedColumn(degrees, unit="deg", mask=mask),
    ):
        assert rate(i_p=i_p).tolist() == [pytest.approx(expected[0], rel=1e-10, abs=0), None]


@pytest.mark.slow
def test_numba_compiles_the_python_with_its_correction(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_OPT", "0")  # it runs for a few hundred points only
    import numba

    module = imported(exported("python", tmp_path / "pebbles.py", "--correction", DATA / "recycling_layer.csv"))
    rate = numba.njit(module.rate, cache=True)
    caller = numba.njit(lambda x: rate(x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7], x[8], x[9], x[10]))
    expected = by_the_package(jaxpeb.correction(DATA / "recycling_layer.csv"))[:, 0]
    np.testing.assert_allclose([caller(row) for row in points()], expected, rtol=1e-8)


def test_a_profiler_changes_nothing_and_keeps_running(tmp_path):
    with cProfile.Profile():
        before = sys.getprofile(), sys.gettrace()
        exported("c", tmp_path / "profiled.c")
        assert (sys.getprofile(), sys.gettrace()) == before
    assert (tmp_path / "profiled.c").read_text() == exported("c", tmp_path / "plain.c").read_text()


def test_no_other_file_is_overwritten(command, tmp_path):
    (tmp_path / "mine.c").write_text("int main;")
    assert "left as it is" in command("export c --out mine.c", code=2)[1]
    for _ in range(2):
        command("export c --out jaxpeb.c")
