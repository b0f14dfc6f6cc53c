"""Print how often each component rejects a true model: the table in docs/goodness-of-fit.md."""

import warnings

import numpy as np
import pandas as pd
from gof_simulation import simulate
from statsmodels.tools.sm_exceptions import HypothesisTestWarning

from capmark.inference.gof import gof
from capmark.inference.gof.components import COUNTERPART, SEVERAL_STATES

# Animals, occasions, states, and the number of data sets.
DESIGNS = [(2000, 8, 1, 1000), (150, 8, 1, 1000), (5000, 6, 3, 400), (500, 6, 3, 400)]
DESIGNS += [(1500, 10, 6, 50)]


def main():
    warnings.simplefilter("ignore", HypothesisTestWarning)
    for *sizes, repeats in DESIGNS:
        results = [gof(simulate(seed, *sizes)) for seed in range(repeats)]
        pvalues = pd.DataFrame([result.table["pvalue"] for result in results])
        rates = ((pvalues < 0.05).sum() / pvalues.count()).rename(COUNTERPART)
        overall = np.mean([result.pvalue < 0.05 for result in results])
        shares = [f"{rates[name]:.1%}" if name in rates else "" for name in SEVERAL_STATES]
        chat = np.nanmean([result.chat for result in results])
        cells = [*sizes, repeats, *shares, f"{overall:.1%}", f"{chat:.2f}"]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
