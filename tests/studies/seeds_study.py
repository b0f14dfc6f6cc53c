"""Does the default fit find the best peak whatever the seed? It takes minutes, so CI skips it.

Run ``python tests/studies/seeds_study.py [number of seeds]``, with ../shared beside the checkout.
"""

import sys
from pathlib import Path

import numpy as np
from scipy import optimize

sys.path.insert(0, str(Path(__file__).parents[1]))
from reference_cases import CASES, build, check


def from_zeros(model):
    zeros = np.zeros(len(model.param_names))
    plain = optimize.minimize(
        lambda b: -2 * model.loglike(b), zeros, jac=lambda b: -2 * model.score(b), method="BFGS"
    )
    own = model.fit(zeros, starts=1)
    print(f"  from zeros: scipy's BFGS {plain.fun:.3f}, fit(starts=1) {own.deviance:.3f}")


def main(n_seeds=20):
    cases = [c for c in CASES.values() if Path(c["file"]).name in ("dupuis.inp", "ruff.inp")]
    if not cases:
        sys.exit("The reference data (../shared) are not beside this checkout.")
    failures = 0
    for case in cases:
        print(f"{case['file']}: the best peak is at {case['deviance']}")
        from_zeros(model := build(case))
        for seed in range(1, n_seeds + 1):
            fit, verdict = model.fit(rng=seed), "ok"
            try:
                check(case, fit)
            except AssertionError:
                failures, verdict = failures + 1, "WRONG"
            starts = fit.peaks["starts"]
            reached = f"reached by {starts[0]} of {starts.sum()} starts"
            print(f"  rng={seed}: {fit.deviance:.3f}, {reached}, {verdict}", flush=True)
    print(f"{failures} of {len(cases) * n_seeds} fits missed.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
