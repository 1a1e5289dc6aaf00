"""Time each paper's model on simulated data of its paper's size, by the default stopping rule."""

import signal
from functools import partial

import dnngp_simulation
import multi_source
from common import convergence, memory, training
from runner import Case, elapsed, measure

import stgp

LIMIT = 600  # Seconds, after which Ctrl-C ends a fit with the draws that it has.
PLANE = {"coords": ("x_km", "y_km"), "time": "date"}


def dnngp():
    return dnngp_simulation.build("Adaptive DNNGP", 1)[0], training(stgp.simulate.dnngp_cube(1))


def dnngp_application():
    model = stgp.DNNGP("sqrt_pm10 ~ sqrt_ctm", **PLANE, kernel=stgp.kernels.Gneiting())
    return model, training(stgp.simulate.dnngp_network())


def rural_urban():
    own = {"transform": "sqrt", "weight": "weight", "indicator": "urban"}
    model = stgp.RuralUrban("pm25 ~ weight * urban + C(date.dt.month)", **PLANE, **own)
    return model, training(stgp.simulate.rural_urban_network())


def cube(points):
    table = stgp.simulate.cube_swaths(points=points, days=round(427 * points / 269_000))
    return stgp.MarkovCube("pm25 ~ humidity", **PLANE, transform="log"), training(table)


def mixture():
    table = stgp.simulate.mixture_network()
    terms = " + ".join(table.attrs["covariates"])
    own = {"transform": "sqrt", "covariance": f"~ {terms}", "components": 5}
    return stgp.CovariateMixture(f"ozone ~ {terms}", **PLANE, **own), training(table)


def timed(build, seed):
    model, table = build()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGALRM, lambda *_: signal.raise_signal(signal.SIGINT))
    signal.setitimer(signal.ITIMER_REAL, max(1.0, LIMIT - elapsed()))
    try:
        fit = model.fit(table, seed=seed, progress=False)
    except KeyboardInterrupt:
        return {"Rows": len(table), "Fit, s": f"No draws in {LIMIT}", "Converged": False}
    signal.setitimer(signal.ITIMER_REAL, 0)
    row = {"Rows": len(table), "Fit, s": elapsed(), "Converged": fit.converged}
    return row | convergence(fit) | memory()


DESIGNS = [
    ("`DNNGP`", "The first simulation: latent, with adaptive neighbours", dnngp),
    ("`DNNGP`", "308 stations by 730 days, in the response form", dnngp_application),
    ("`RuralUrban`", "114 stations by 52 weeks, with the urban indicator", rural_urban),
    ("`MarkovCube`", "Swaths on 84 days", partial(cube, 53_000)),
    ("`MarkovCube`", "Swaths on 427 days", partial(cube, 269_000)),
    ("`MultiSource`", "2,700 days, linearised", multi_source.simulate),
    ("`MultiSource`", "2,700 days, exact", partial(multi_source.simulate, linearize=False)),
    ("`CovariateMixture`", "89 stations by 828 days, with five components", mixture),
]

if __name__ == "__main__":
    measure(
        papers=[
            Case({"Model": model, "Design": design}, partial(timed, build), seeds=1)
            for model, design, build in DESIGNS
        ]
    )
