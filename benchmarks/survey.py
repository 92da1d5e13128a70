"""The speed of `simulate` where growth codes go. python benchmarks/survey.py [points slopes]

The unit U is the time of a million plain pebbles of the standard model.
"""

import numpy as np
from common import keys, label, main, reference, simulate, timed, unit

import jaxpeb


def points(report):
    survey, u = reference("survey.csv"), unit()
    runs = [timed(simulate, p, key, rtol=0.02) for (p, *_), key in zip(survey, keys(len(survey)), strict=True)]
    spent = np.array([seconds for _, seconds in runs]) / u
    report.table(f"Forty points to 2%, in U = {u:.1f} s; targets: 2 U each, and 10 U in all", "Median", "Worst", "All")
    ok = spent.max() < 2 and spent.sum() < 10 and all(r.error <= 0.02 * r.epsilon for r, _ in runs)
    report.row(*(f"{f(spent):.3f}" for f in (np.median, max, sum)), ok=ok)


def slopes(report):
    p, u = jaxpeb.Params(q_p=3e-7, tau_s=3e-4, eta=2e-3, h_gas=0.05, alpha_z=1e-3), unit()
    seconds = [timed(jaxpeb.sensitivity, p, key, atol=0.03)[1] for key in keys(3)]
    report.table("All slopes to ±0.03, the worst of three keys; target: 5 U", "Model", "Seconds", "U")
    report.row(label(p), f"{max(seconds):.1f}", f"{max(seconds) / u:.2f}", ok=max(seconds) < 5 * u)


if __name__ == "__main__":
    main({"points": points, "slopes": slopes})
