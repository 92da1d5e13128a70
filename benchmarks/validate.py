"""Accuracy of the engines. python benchmarks/validate.py [PART ...], with the names of PARTS below."""

import jax
import numpy as np
from common import LAMINAR, SEOM, STANDARD, at, honesty, keys, label, main, reference, relative, simulate, with_settings

import jaxpeb
from jaxpeb._base.inputs.params import params_of
from jaxpeb._base.runtime.arrays import as_arrays
from jaxpeb._engine.scheduler import Stage, run_all
from jaxpeb._engine.totals import CELLS, survey_of, totals_of
from jaxpeb._flight.common.estimate import estimate
from jaxpeb._flight.common.proposal import Proposal
from jaxpeb._flight.common.scales import Settings
from jaxpeb._flight.common.streams import plan_of, words_of
from jaxpeb._measurements.simulation.kernel import layout_for


def against_brute_force(report, name, runs):
    report.table(f"Per cent from {name}; target: 1% + 3 combined errors", "Model", "Brute force", "Its error", *runs)
    for (p, depth, epsilon, error), key in zip(rows := reference(name), keys(len(rows)), strict=True):
        results = []
        for k, (x64, options) in enumerate(runs.values()):
            with jax.enable_x64(x64):
                results.append(simulate(p, jax.random.fold_in(key, k), miss_depth=depth, **options))
        ok = all(abs(r.epsilon - epsilon) < 0.01 * epsilon + 3 * np.hypot(r.error, error) for r in results)
        model = label(p) + (f" miss_depth={depth:g}" if depth != 5 else "")
        report.row(
            model, f"{epsilon:.4g}", f"{100 * error / epsilon:.1f}", *(relative(r, epsilon) for r in results), ok=ok
        )


def four_ways(report, name, plain, importance):
    samplings = {"plain": plain, "importance": importance}
    runs = {f"{name}, float{bits}": (bits == 64, o) for bits in (32, 64) for name, o in samplings.items()}
    against_brute_force(report, name, runs)


def reference_rows(report):
    four_ways(report, "efficiency.csv", {"n": 200_000}, {"rtol": 0.007})


def radius_and_inflow_rows(report):
    options = {"rtol": 0.01, "max_steps": 6e7}
    four_ways(report, "radius_inflow.csv", options | {"sampling": "plain"}, options)


def narrow_range(point, key, n, **settings):
    """For a range of hits too narrow for the pilot: find it with 50,000 more pebbles, and launch n round it."""
    pilot = with_settings(point, key, 0.5, **settings)

    def experiment():
        def stage(number, proposal, n):
            return Stage(plan_of(pilot.model, proposal, words_of(key), number, n), 100, None)

        turns = []
        for number in range(-200, -100):
            survey = survey_of((yield stage(number, pilot.proposal, CELLS)))
            turns += list(survey.origin[survey.score > 0] / (2 * np.pi) + 0.5)
        edges = np.clip(np.mean(turns) + np.ptp(turns) * np.linspace(-0.8, 0.8, CELLS - 1), 0, 1)
        proposal = as_arrays(Proposal(np.r_[0, edges, 1], np.r_[0, np.linspace(0.02, 0.98, CELLS - 1), 1]))
        return estimate(totals_of((yield stage(1000, proposal, n)).digits), 50.0)

    return next(run_all([experiment()], SEOM, layout_for(SEOM, as_arrays((point, Settings())))))


def ballistic(report):
    key = keys(1)[0]
    report.table("Per cent from the limit of gravitational focusing; target: 2", "Model", "Limit", "Offset")
    for q_p, radius in ((1e-11, 5e-4), (1e-10, 3e-4), (1e-9, 1e-4)):
        p = at(q_p=q_p, tau_s=1, eta=5e-3, alpha_z=0, r_planet=radius)
        limit, r = (
            radius * np.sqrt(1.25 * p.eta**2 + 2 * q_p / radius) / (np.pi * p.eta),
            simulate(p, key, n=300_000, sampling="importance"),
        )
        report.row(label(p), f"{limit:.4g}", relative(r, limit), ok=abs(r.epsilon / limit - 1) < 0.02)

    p = at(q_p=1.5e-6, tau_s=1, eta=0.04, alpha_z=0)
    report.table(f"Per cent change with half the step at {label(p)}; target: 1", "Radius, in Hill radii", "ε", "Change")
    report.row(0, f"{simulate(p, key, n=100_000, sampling='importance').epsilon:.2g}", "")
    for size, n in ((1e-4, 400_000), (1e-3, 300_000), (1e-2, 200_000), (0.9, 20_000)):
        sized = p._replace(r_planet=size * np.cbrt(p.q_p / 3))
        usual, half = (narrow_range(sized, key, n, step=step) for step in (1, 0.5))
        half = half._replace(error=np.hypot(half.error, usual.error))
        report.row(size, f"{usual.value:.3g}", relative(half, usual.value), ok=abs(half.value / usual.value - 1) < 0.01)


def prescribed_radius_and_inflow(report):
    """No target: this says how far the prescription's ballistic terms and inflow factor can be trusted."""
    key = keys(1)[0]
    report.table(
        "Simulated over prescribed, with a radius", "Model", "f_set", "Ballistic share, prescribed", "ε", "Ratio"
    )
    for p in (
        at(alpha_z=0, r_planet=2e-5),
        at(q_p=1e-10, tau_s=0.03, eta=3e-3, alpha_z=0, r_planet=2e-6),
        at(q_p=1e-9, tau_s=0.3, eta=3e-3, alpha_z=0, r_planet=4e-6),
        at(q_p=1e-9, tau_s=0.3, eta=3e-3, alpha_z=1e-4, r_planet=4e-6),
        at(q_p=1e-9, tau_s=1, eta=3e-3, alpha_z=0, r_planet=4e-6),
        at(alpha_z=1e-6, e_p=0.06, r_planet=2.4e-4),
        at(tau_s=1, alpha_z=0, e_p=0.05, r_planet=2.4e-4),
        at(alpha_z=1e-4, i_p=0.05, r_planet=2.4e-4),
    ):
        r, total = simulate(p, key, rtol=0.02, max_steps=8e7), jaxpeb.efficiency(params_of(p), r_planet=p.r_planet)
        cells = (
            f"{jaxpeb.settling_fraction(params_of(p)):.2g}",
            f"{jaxpeb.ballistic_efficiency(params_of(p), p.r_planet) / total:.2f}",
        )
        report.row(label(p), *cells, f"{r.epsilon:.3g}", f"{r.epsilon / total:.2f} ± {r.error / total:.2f}")
    shares = (0.3, 1, 3, 10)
    report.table(
        "Simulated over prescribed inflow factor, ± 0.014", "Model", *(f"inflow = {x:g} × 2ητ_s" for x in shares)
    )
    for p in (
        at(tau_s=1e-4, q_p=3e-8),
        at(tau_s=0.01),
        at(tau_s=0.01, alpha_z=0),
        at(),
        at(tau_s=1),
        at(q_p=3e-5, tau_s=0.01),
    ):
        still, *moving = (
            simulate(p._replace(inflow=x * 2 * p.eta * p.tau_s), key, rtol=0.01).epsilon * (1 + x) for x in (0, *shares)
        )
        report.row(label(p), *(f"{x / still:.2f}" for x in moving))


def further_rows(report):
    against_brute_force(report, "efficiency_further.csv", {"importance, float32": (SEOM, {"rtol": 0.02})})


def convergence(report):
    key = keys(1)[0]

    def changes(p, rtol):
        usual = with_settings(p, key, rtol).result
        return usual, [
            100 * (with_settings(p, key, rtol, **s).result.value / usual.value - 1)
            for s in ({"step": 0.5}, {"capture": 0.25})
        ]

    stokes = (1e-4, 1e-3, 1e-2, 0.1, 0.3, 1)
    title = "Laminar: per cent change with half the step / a quarter of the capture radius, each ± 0.14; target: 0.5"
    report.table(title, "q_p", *(f"tau_s={x:g}" for x in stokes))
    for q_p in 10.0 ** np.arange(-10, -3):
        cells, worst = [], 0
        for tau_s in stokes:
            p = LAMINAR._replace(q_p=q_p, tau_s=tau_s)
            if with_settings(p, key, 0.02).result.value < 1e-4:
                cells.append("ε < 1e-4")
                continue
            moved = changes(p, 1e-3)[1]
            cells.append(f"{moved[0]:+.2f} / {moved[1]:+.2f}")
            worst = max(worst, *np.abs(moved))
        report.row(f"{q_p:g}", *cells, ok=worst < 0.5)

    report.table("The same with noise, each ± 0.85; target: 0.5 + 3 errors", "Model", "Half the step", "Capture")
    for change in (
        {"alpha_z": 0.1},
        {"alpha_z": 0.1, "t_corr": 0.1, "q_p": 3e-6},
        {"alpha_z": 1e-2, "tau_s": 1},
        {"tau_s": 3},
        {"tau_s": 10},
        {"tau_s": 1e-5, "q_p": 1e-8},
        {"tau_s": 0.01},
        {"i_p": 0.01},
        {"alpha_z": 0, "i_p": 0.05, "q_p": 1e-5, "tau_s": 0.03},
        {"alpha_z": 0, "e_p": 0.01},
        {"alpha_z": 1e-4, "e_p": 0.05, "q_p": 3e-6},
    ):
        moved = changes(p := STANDARD._replace(**change), 6e-3)[1]
        report.row(label(p), *(f"{x:+.2f}" for x in moved), ok=np.abs(moved).max() < 0.5 + 3 * 0.85)


def precision(report):
    report.table(
        "Per cent of float32 from float64 where offsets are smallest; target: 3 errors", "Model", "ε", "Change"
    )
    for change in (
        {"q_p": 1e-10, "tau_s": 1e-5},
        {"q_p": 1e-8, "tau_s": 1e-5, "eta": 3e-3, "e_p": 3e-3},
        {"q_p": 1e-10, "tau_s": 1e-3, "i_p": 2e-3},
        {"q_p": 1e-9, "tau_s": 1e-3, "e_p": 0.01},
        {"q_p": 1e-7, "tau_s": 0.03, "e_p": 0.04},
        {"q_p": 3e-6, "tau_s": 0.1, "e_p": 0.1},
    ):
        p, results = LAMINAR._replace(**change), []
        for x64, key in zip((SEOM, True), keys(2), strict=True):
            with jax.enable_x64(x64):
                results.append(jax.device_get(jaxpeb.simulate(p, key, rtol=0.02)))
        narrow, wide = results
        narrow = narrow._replace(error=np.hypot(narrow.error, wide.error))
        ok = abs(narrow.epsilon - wide.epsilon) < 3 * narrow.error
        report.row(label(p), f"{wide.epsilon:.3g}", relative(narrow, wide.epsilon), ok=ok)


def hybrid(report):
    models = [STANDARD._replace(alpha_z=x) for x in (0, 1e-3, 0.1)] + [STANDARD._replace(i_p=5e-3, e_p=0.01)]
    title = "Per cent of the hybrid method from the SEOM"
    report.table(title, "tau_s", *map(label, models))
    for tau_s in (0.01, 0.03, 0.1, 0.3, 0.5, 1):
        cells = []
        for p in models:
            rtol = 0.002 if not p.alpha_z else 0.02 if tau_s < 0.03 else 0.01
            a, b = (
                jaxpeb.simulate(p._replace(tau_s=tau_s), key, rtol=rtol, method=method)
                for method, key in zip(("hybrid", "seom"), keys(2), strict=True)
            )
            error = np.hypot(a.error, b.error)
            cells.append(relative(a._replace(error=error), b.epsilon))
        report.row(tau_s, *cells)


def errors(report):
    title = "Scatter over reported error for 50 keys, ± 0.10; target: within 0.3 of 1"
    report.table(title, "Model", "Plain, n=20000", "Importance, rtol=0.03", "Difference of the means, in errors")
    for change in (
        {"alpha_z": 0},
        {},
        {"tau_s": 1e-3, "alpha_z": 1e-2},
        {"tau_s": 1, "alpha_z": 0},
        {"tau_s": 1, "alpha_z": 1e-2},
        {"alpha_z": 0, "i_p": 5e-3},
        {"alpha_z": 1e-2, "i_p": 0.02},
        {"alpha_z": 0, "e_p": 0.01},
        {"tau_s": 1, "q_p": 3e-6, "i_p": 0.01, "e_p": 0.02},
    ):
        p = STANDARD._replace(**change)
        runs = [
            np.array([jaxpeb.simulate(p, key, **options)[:2] for key in keys(50, seed)]).T
            for seed, options in enumerate(({"n": 20_000}, {"rtol": 0.03}))
        ]
        ratios = [honesty(*run) for run in runs]
        apart = (runs[1][0].mean() - runs[0][0].mean()) / np.sqrt(sum(run[0].var(ddof=1) / 50 for run in runs))
        ok = max(abs(x - 1) for x in ratios) < 0.3 and abs(apart) < 3
        report.row(label(p), *(f"{x:.2f}" for x in ratios), f"{apart:+.1f}", ok=ok)


def transport(report):
    stokes, memories, key = (1e-3, 1e-2, 0.1, 1, 10), (0.1, 1, 10, 100), keys(1)[0]
    report.table(
        "Per cent of the SEOM's width from the exact one; target: 1", "tau_s", *(f"t_corr={t}" for t in memories)
    )
    for row, tau_s in enumerate(stokes):
        off = []
        for t_corr, subkey in zip(memories, keys(len(memories), row), strict=True):
            exact = np.sqrt(0.01 / (0.01 + tau_s) / (1 + (tau_s + 0.01) * t_corr**2 / (tau_s + t_corr)))
            off.append(100 * (jaxpeb.vertical(tau_s, 0.01, subkey, t_corr=t_corr, n=32_768).scale_height / exact - 1))
        report.row(tau_s, *(f"{x:+.2f}" for x in off), ok=np.abs(off).max() < 1)

    z = np.linspace(-8, 8, 16001)[:-1] + 5e-4
    settling = 0.01 * z / jaxpeb.layered_profile()(z)
    exact = np.exp(-(z**2) / 2 - 1e-3 * (np.cumsum(settling, dtype=float) - settling / 2 - settling[z < 0].sum()))
    exact /= exact.sum() * 1e-3
    runs = {"Exact, tau_s << t_corr": (np.sqrt(1e-3 * exact @ z**2), 0, z, exact)}
    for method, form in (("seom", "ito"), ("sca", "ito"), ("sca", "stratonovich")):
        r = jaxpeb.vertical(0.01, jaxpeb.layered_profile(), key, method=method, form=form, n=16_384, bins=200, z_max=5)
        runs[method.upper() + f", {form}" * (method == "sca")] = (*r[:2], (r.edges[1:] + r.edges[:-1]) / 2, r.density)
    columns = ("rms z", "Beyond the midplane layer", "Above 1 H", "P over the gas, 2 to 3 H")
    report.table("Layered profile, tau_s = 0.01: the broad component", "Method", *columns)
    for name, (height, error, z, density) in runs.items():
        width, gas, tail = np.sqrt(1e-3 / 0.011), np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), (abs(z) > 2) & (abs(z) < 3)
        centre = abs(z) < 0.1  # a normal layer of the midplane's width, scaled to the density here
        core = density[centre].sum() / (np.exp(-((z[centre] / width) ** 2) / 2).sum() / (np.sqrt(2 * np.pi) * width))
        shares = (1 - core, density[abs(z) > 1].sum() * (z[1] - z[0]), density[tail].sum() / gas[tail].sum())
        report.row(name, f"{height:.4f} ± {error:.4f}", *(f"{100 * x:.1f}%" for x in shares))


PARTS = {
    "vertical": transport,
    "reference": reference_rows,
    "radius": radius_and_inflow_rows,
    "further": further_rows,
    "ballistic": ballistic,
    "prescription": prescribed_radius_and_inflow,
    "convergence": convergence,
    "precision": precision,
    "hybrid": hybrid,
    "errors": errors,
}

if __name__ == "__main__":
    main(PARTS)
