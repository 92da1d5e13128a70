"""Is importance sampling unbiased, and are its errors honest? python benchmarks/sampling.py [bias gauss errors]"""

import numpy as np
from common import at, honesty, keys, label, main, reference, relative, simulate

PLAIN_STEPS = 4e8  # for each point
# Where plain counting is affordable and copies, phase shifts or roulette are at work. Thin layers and
# planets just light enough for their phases to be shifted are the hardest cases for those shifts.
POINTS = [
    at(tau_s=0.01),
    at(q_p=3e-6, tau_s=1e-3, alpha_z=1e-4),
    at(q_p=1e-6, tau_s=3e-4, eta=3e-3, alpha_z=1e-6),
    at(q_p=3e-6, tau_s=0.03, alpha_z=0.1, t_corr=5),
    at(q_p=1e-6, tau_s=1, alpha_z=0.1, h_gas=0.06),
    at(q_p=3e-6, tau_s=0.01, e_p=5e-3),
    at(q_p=1e-6, tau_s=0.03, alpha_z=0, e_p=0.01),
    at(q_p=1e-6, tau_s=0.1, alpha_z=0, e_p=0.02),
    at(q_p=3e-7, tau_s=3e-3, eta=2e-3, alpha_z=0, e_p=4e-3),
    at(q_p=3e-6, tau_s=0.01, eta=3e-3, alpha_z=1e-5, e_p=0.02),
    at(q_p=3e-8, tau_s=0.01, alpha_z=1e-7, e_p=3e-3),
    at(q_p=3e-6, tau_s=0.5, alpha_z=0, e_p=0.03),
    at(q_p=1e-6, tau_s=0.03, alpha_z=0, i_p=0.01),
    at(q_p=1e-6, tau_s=0.01, alpha_z=1e-5, i_p=0.02),
    at(q_p=3e-6, tau_s=0.03, i_p=5e-3),
    at(q_p=1e-6, tau_s=0.03, alpha_z=0, i_p=5e-3, e_p=0.01),
    at(q_p=3e-6, tau_s=0.1, eta=2e-3, alpha_z=1e-4, i_p=0.01, e_p=0.02),
    at(q_p=1e-5, tau_s=1e-3, alpha_z=1e-3),
    at(q_p=1e-5, tau_s=2e-3, eta=2e-3, e_p=5e-3),
    at(q_p=5e-5, tau_s=0.01, alpha_z=0.01, e_p=0.01),
    at(q_p=1e-4, tau_s=3e-3, eta=5e-4, alpha_z=1e-3),
    at(q_p=1e-4, tau_s=0.03, alpha_z=0.01, i_p=0.1),
    at(q_p=3e-7, tau_s=0.1, alpha_z=1e-6, e_p=0.06, r_planet=2.4e-4),
    at(q_p=1e-6, tau_s=0.01, alpha_z=0.01, r_planet=3e-3),
    at(q_p=3e-6, tau_s=3e-3, eta=2e-3, inflow=2e-5),
]


def bias(report):
    title = "Per cent of importance sampling from plain counting; targets: 1% + 3 errors, and a mean within 0.5"
    report.table(title, "Model", "ε", "Offset")
    offsets = []
    for p, one, other in zip(POINTS, keys(len(POINTS)), keys(len(POINTS), seed=1), strict=True):
        plain = simulate(p, one, rtol=0.003, sampling="plain", max_steps=PLAIN_STEPS)
        aimed = simulate(p, other, rtol=0.005, max_steps=PLAIN_STEPS / 4)
        aimed = aimed._replace(error=np.hypot(aimed.error, plain.error))
        offsets.append((aimed.epsilon / plain.epsilon - 1, aimed.error / plain.epsilon))
        ok = abs(offsets[-1][0]) < 0.01 + 3 * offsets[-1][1]
        report.row(label(p), f"{plain.epsilon:.3g}", relative(aimed, plain.epsilon), ok=ok)
    offset, error = 100 * np.transpose(offsets)
    mean = f"{offset.mean():+.2f} ± {np.linalg.norm(error) / len(error):.2f}"
    report.row(
        f"Mean (χ² = {np.sum((offset / error) ** 2):.0f} for {len(error)})", "", mean, ok=abs(offset.mean()) < 0.5
    )


def gauss(report):
    report.table("Per cent from the Gauss limit; target: 2", "Model", "ε", "Offset")
    disks = [{"q_p": 3e-8, "eta": 2e-3, "h_gas": 0.05}, {"q_p": 1e-9, "eta": 1e-3, "alpha_z": 1e-4, "t_corr": 3}]
    for p, key in zip([at(tau_s=x, **disk) for x in (1e-4, 1e-5) for disk in disks], keys(4), strict=True):
        restoring = p.tau_s + p.alpha_z
        height = p.h_gas * np.sqrt(p.alpha_z / restoring / (1 + restoring * p.t_corr**2 / (p.tau_s + p.t_corr)))
        limit, r = p.q_p / (np.sqrt(2 * np.pi) * p.eta * height), simulate(p, key, rtol=0.004)
        report.row(label(p), f"{limit:.3g}", relative(r, limit), ok=abs(r.epsilon / limit - 1) < 0.02)


def errors(report):
    title = "Scatter over reported error for 50 keys at rtol = 0.04, ± 0.10; target: within 0.3 of 1"
    report.table(title, "Survey row", "Mean ε", "Ratio", "Upper limits below the mean")
    survey = reference("survey.csv")
    for row in DEAREST:
        runs = [simulate(survey[row - 1][0], key, rtol=0.04) for key in keys(50, row)]
        epsilon, error, limit = np.transpose([(r.epsilon, r.error, r.upper_limit) for r in runs])
        ratio, low = honesty(epsilon, error), (limit < epsilon.mean()).sum()
        report.row(row, f"{epsilon.mean():.3g}", f"{ratio:.2f}", f"{low} of 50", ok=abs(ratio - 1) < 0.3)


DEAREST = (2, 12, 16, 26, 32, 40)  # by the column steps_to_2_percent

if __name__ == "__main__":
    main({"bias": bias, "gauss": gauss, "errors": errors})
