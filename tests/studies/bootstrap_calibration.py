"""How `bootstrap_gof` behaves when the model is true, and when every animal is counted twice.

    python tests/studies/bootstrap_calibration.py [--data-sets 100] [--n-jobs -1]

It prints a Markdown table.
"""

import argparse
from functools import partial

import capmark as cm

REPLICATES = 19  # with these, a p-value of 0.05 is an exact test at 5%


def both(model, data):
    row = {}
    for copies in (1, 2):
        frame = data.to_frame().assign(freq=copies * data.freq)
        copied = cm.Histories(frame, occasions=data.occasions)
        fit = model.update(data=copied).fit(starts=1, progress=False)
        seed = int(1000 * fit.deviance)
        test = cm.bootstrap_gof(fit, replicates=REPLICATES, rng=seed, n_jobs=1, progress=False)
        row |= {f"chat {copies}": test.chat, f"rejected {copies}": test.pvalue <= 0.05}
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data-sets", type=int, default=100)
    parser.add_argument("--n-jobs", type=int, default=-1)
    options = parser.parse_args()
    models = {
        "CJS, 280 animals": cm.CJS(cm.datasets.shearwater().data, capture="t"),
        "LeaveSettle, 3 sites, 1375 animals": cm.datasets.gull().model,
    }
    print("| Model | Data sets | Mean ĉ | Rejected | Mean ĉ, doubled | Rejected, doubled |")
    print("|---|---|---|---|---|---|")
    for name, model in models.items():
        table = cm.simulation_study(
            model.fit(),
            function=partial(both, model),
            replicates=options.data_sets,
            n_jobs=options.n_jobs,
        )
        done = table[table["error"] == ""]
        cells = [
            f"{done[f'chat {k}'].mean():.2f} ± {done[f'chat {k}'].sem():.2f} | "
            f"{done[f'rejected {k}'].mean():.0%}"
            for k in (1, 2)
        ]
        print(f"| {name} | {len(done)} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
