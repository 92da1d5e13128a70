"""`benchmarks/gpu.py report`, rehearsed on the CPU."""

import json
import subprocess
import sys

import pytest
from card.parts import PARTS
from card.sizes import TOY
from card.supervisor import supervise
from conftest import ROOT

BY_THE_COMMAND = {"fused: jobs", "host: jobs", "xla: jobs"}


def order(name):
    """The parts that start further processes come last, when all their programs are in the cache."""
    return "compiling" in name, list(PARTS).index(name)


def test_a_part_that_fails_or_hangs_stops_no_other_and_loses_no_row(tmp_path):
    path, row = tmp_path / "report.json", """print('row: {"job": "a", "seconds": 1, "passed": %s}', flush=True)"""
    scripts = {
        "hangs": (row % "true" + "; import subprocess; subprocess.run(['sleep', '600'])", 3),
        "fails": (row % "true" + "; 1 / 0", 60),
        "errs": (row % "false", 60),
        "reads": (f"import json; assert json.load(open({str(path)!r}))['parts']['hangs']['rows']", 60),
    }
    supervise({name: ([sys.executable, "-c", script], limit) for name, (script, limit) in scripts.items()}, path)
    report = json.loads(path.read_text())
    assert [part["status"] for part in report["parts"].values()] == ["timed out", "failed", "wrong", "passed"]
    assert "ZeroDivisionError" in report["parts"]["fails"]["log"][-1]
    assert report["seconds by job"] == {"a": {"hangs": 1, "fails": 1, "errs": 1}}


def test_the_fused_parts_come_first_and_float64_last():
    engines = [name.partition(":")[0] for name in PARTS]
    assert engines == sorted(engines, key=lambda name: name != "fused")
    assert ["float64" in name for name in PARTS] == [False] * (len(PARTS) - 1) + [True]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpeb.JaxpebWarning")  # as in all benchmarks
@pytest.mark.parametrize("name", sorted(set(PARTS) - BY_THE_COMMAND, key=order))
def test_a_part_passes_at_toy_sizes(name):
    """In this process, which has most of the programs already."""
    rows = json.loads(json.dumps(list(PARTS[name][0](TOY))))
    assert rows
    assert [row for row in rows if not row.get("passed", True)] == []


@pytest.mark.slow
def test_the_command_runs_a_part_on_each_engine(tmp_path):
    line = [sys.executable, ROOT / "benchmarks" / "gpu.py", "report", "--on-cpu", "--only", "jobs", "--out", tmp_path]
    finished = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    report = json.loads((tmp_path / "report.json").read_text())
    assert {name for name, part in report["parts"].items() if part["rows"]} == BY_THE_COMMAND
    assert set(report["seconds by job"]["a million pebbles"]) == {"xla", "fused", "host"}
