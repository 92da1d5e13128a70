"""One simulation by each sampler as users get it, without the flags for XLA that conftest.py sets."""

import json

import pytest
from conftest import ROOT, finish, near, rows_of, start

import jaxpeb

SCRIPT = """
import json, sys, jax, jaxpeb
sys.path.append(sys.argv[1])
import gases
row, key = json.loads(sys.argv[2]), jax.random.key(0)
print(json.dumps([float(x) for x in {call}]))
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "table", "number", "slack"),
    [
        ("jaxpeb.simulate(gases.params_in(row), key, rtol=0.01)", "efficiency.csv", 10, 0.01),
        ("gases.measured(row, key, rtol=0.01)", "local.csv", 7, 0.02),
        ("gases.measured(row, key, rtol=0.01)", "gas.csv", 6, 0.02),
    ],
    ids=["tuned epsilon", "tuned rate", "general"],
)
def test_a_reference_row(call, table, number, slack):
    row = rows_of(table)[number]
    process = start("-c", SCRIPT.format(call=call), ROOT / "benchmarks", json.dumps(row), XLA_FLAGS="")
    kind, name = (jaxpeb.Rate, "rate") if "rate" in row else (jaxpeb.Result, "epsilon")
    assert near(kind(*json.loads(finish(process)[0])), row[name], row[f"{name}_err"], slack)
