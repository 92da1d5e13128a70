"""What `correction` and `refit` make of a table's status, gas and version."""

import re

import numpy as np
import pytest
from conftest import ROOT, STANDARD, approx

import jaxpeb
from jaxpeb import JaxpebWarning, Table
from jaxpeb._base.inputs.status import Status

P = STANDARD._replace(tau_s=np.geomspace(0.01, 0.3, 12))
EPSILON = np.asarray(jaxpeb.emulate(P).epsilon)
ODD = np.arange(12) % 3 == 1


def table_with(wrong=1.0, **extra):
    return Table(P, EPSILON * np.where(ODD, wrong, 1), 0.01 * EPSILON, extra)


def refit(table):
    return jaxpeb.refit(table, ["A_3"])


def test_the_manual_has_every_word_of_a_status():
    listed = (ROOT / "docs" / "formats.md").read_text().partition("| Word | Meaning |")[2].partition("\n\n")[0]
    assert {"ok", *re.findall(r"(?m)^\| `(\w+)`", listed)} == set(Status)


@pytest.mark.parametrize(
    ("extra", "reason"),
    [
        ({"status": np.where(ODD, "unresolved+no_hits+trapped", "ok")}, "trapped"),
        ({"Status": np.where(ODD, "capped + Unresolved", "ok").tolist()}, "unresolved"),
        ({"unresolved_fraction": ODD * EPSILON}, "unresolved"),  # as files from before the status have it
    ],
)
def test_rows_that_are_no_measurement_are_left_out(extra, reason):
    with pytest.warns(JaxpebWarning, match=f"set aside 4 of 12 rows with {reason} pebbles"):
        learnt = jaxpeb.correction(table_with(0.1, **extra))
    np.testing.assert_allclose(jaxpeb.emulate(P, correction=learnt).epsilon, EPSILON, rtol=1e-3)
    with pytest.warns(JaxpebWarning, match=f"set aside 4 of 12 rows with {reason} pebbles"):
        assert (refit(table_with(0.1, **extra)).used == ~ODD).all()


def test_unresolved_pebbles_within_the_error_do_no_harm():
    table = table_with(status=np.where(ODD, "unresolved", "ok"), unresolved_fraction=1e-3 * ODD * EPSILON)
    assert len(jaxpeb.correction(table).rows.error) == 12


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"status": np.where(ODD, "mismatch", "ok")}, "4 of 12 rows with the status mismatch are used"),
        ({"status": np.where(ODD, "failed", "")}, "status failed are used, although jaxpeb does not know"),
        ({"gas": "gas-a", "jaxpeb_version": "0.4.0"}, "by an older jaxpeb. CHANGELOG.md"),
        ({"gas": np.repeat(["gas-a", "gas-b"], 6)}, "come from 2 gases"),
    ],
)
def test_doubtful_rows_are_used_and_named(extra, message):
    with pytest.warns(JaxpebWarning, match=message):
        assert len(jaxpeb.correction(table_with(**extra)).rows.error) == 12


def test_two_gases_are_not_averaged(command, tmp_path):
    with pytest.raises(ValueError, match="two gases in the same range of parameters, gas-a and the paper's"):
        jaxpeb.correction([table_with(gas="gas-a"), table_with(gas=np.full(12, np.nan))])
    columns = np.broadcast_arrays(*P, EPSILON, np.where(ODD, "gas-a", "gas-b"))
    lines = [(*P._fields, "epsilon", "gas"), *np.transpose(columns)]
    (tmp_path / "two.csv").write_text("".join(",".join(line) + "\n" for line in lines))
    for line in ("refit two.csv", "export c --correction two.csv --out jaxpeb.c"):
        assert "two gases" in command(line, code=2)[1]


def test_a_refit_counts_a_repeated_row_once():
    table = table_with()
    twice = Table(P._replace(tau_s=np.tile(P.tau_s, 2)), np.tile(table.epsilon, 2), np.tile(table.epsilon_err, 2))
    with pytest.warns(JaxpebWarning, match="set aside 12 of 24 rows .* earlier row"):
        assert approx(refit(table).errors.A_3, rel=1e-6) == refit(twice).errors.A_3
