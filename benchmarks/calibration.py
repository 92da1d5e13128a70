"""Constants refitted to the calibration table, and where the prescription fails. python benchmarks/calibration.py"""

import jax
import numpy as np
from common import Report

import jaxpeb
from jaxpeb._surrogates.fit.refit import DEFAULT_FREE, scatter

FOLDS = 5


def subset(table, rows):
    return jax.tree.map(lambda column: column[rows], table)


def residuals(table, constants):
    with jax.enable_x64(True), np.errstate(divide="ignore"):
        return np.log(table.epsilon / np.asarray(jaxpeb.efficiency(table.params, constants)))


def held_out(table, free):
    """Each row's residual under the constants fitted to the other four fifths of the table."""
    fold = np.random.default_rng(0).permutation(len(table.epsilon)) % FOLDS
    fits = [residuals(table, jaxpeb.refit(subset(table, fold != k), free).constants) for k in range(FOLDS)]
    return np.choose(fold, fits)


def main():
    report, table = Report(), jaxpeb.calibration_table()
    choices = {"Four refitted": DEFAULT_FREE, "All eight refitted": jaxpeb.Constants._fields}
    fits = [jaxpeb.refit(table, free) for free in choices.values()]
    firm = fits[0].used & (table.epsilon_err < 0.1 * table.epsilon)
    report.table(f"{fits[0].used.sum()} of {len(firm)} rows used; {firm.sum()} known to 10%", "", "Published", *choices)
    for k, (name, value) in enumerate(jaxpeb.PUBLISHED._asdict().items()):
        report.row(name, value, *(f"{f.constants[k]:.3f} ± {f.errors[k]:.3f}" * (name in f.fitted) for f in fits))
    published = residuals(table, jaxpeb.PUBLISHED)
    left_out = [published, *(held_out(table, free) for free in choices.values())]
    report.row("Scatter, rows in the fit", "", *(f"{scatter(f.residuals[firm]):.3f}" for f in fits))
    report.row("Scatter, rows left out", *(f"{scatter(x[firm]):.3f}" for x in left_out))
    report.row("Converged", "", *(f.converged for f in fits), ok=all(f.converged for f in fits))

    p, f_set = table.params, np.asarray(jaxpeb.settling_fraction(table.params))
    circular, inclined, eccentric = (p.i_p == 0) & (p.e_p == 0), (p.i_p > 0) & (p.e_p == 0), p.e_p > 0
    columns = ("Rows", "Published: off by over 30%", "Simulated over published", "Four refitted: off by over 30%")
    report.table("Where the prescription is off", "Orbit", "f_set", *columns)
    for orbit, kind in {"circular": circular, "inclined": inclined, "eccentric": eccentric}.items():
        for name, rows in {"above 0.5": f_set > 0.5, "below 0.5": f_set <= 0.5}.items():
            rows = rows & kind & firm
            off = [(np.abs(np.expm1(-x[rows])) > 0.3).sum() for x in (published, fits[0].residuals)]
            low, high = np.exp([published[rows].min(), published[rows].max()])
            report.row(orbit, name, rows.sum(), off[0], f"{low:.2f} to {high:.3g}", off[1])
    report.exit()


if __name__ == "__main__":
    main()
