"""Hold-out scores over several seeds, beside another commit's predictions from the same fits.

Usage: python benchmarks/holdout_seeds.py FOLDER OUTPUT COMMIT

That commit makes the fits. They are left in the folder OUTPUT, where any that are there are used.
"""

import json
import sys
from pathlib import Path

import pandas as pd
from common import checked_out, print_table, run_cold
from prediction import saved
from real_data import DATA_SETS

import stgp

SEEDS = {"ny_ozone.csv": 20, "de_pm10_2005.csv": 10, "de_pm10.csv.gz": 3}
SCORES = {"rmse": "RMSE", "crps": "CRPS", "coverage": "Coverage"}


def scores(folder, output, file):
    """Return each score's mean over the seeds, with its standard deviation."""
    (response, covariates, coords), table = DATA_SETS[file], pd.read_csv(Path(folder, file))
    if not saved(output, file).exists():
        formula = f"{response} ~ {' + '.join(covariates) or 1}"
        model = stgp.DNNGP(formula, coords=coords, time="date", transform="sqrt")
        model.fit(table[table["holdout"] == 0]).save(saved(output, file))
    fit, test = stgp.load(saved(output, file)), table[table["holdout"] == 1].dropna(subset=response)
    found = pd.DataFrame(
        fit.predict(test, seed=seed).score(test[response]) for seed in range(SEEDS[file])
    )
    return {title: f"{found[k].mean():.3f} ({found[k].std():.3f})" for k, title in SCORES.items()}


def main(folder, output, commit):
    Path(output).mkdir(exist_ok=True)
    versions = {commit: checked_out(commit, output), "Now": None}
    print_table(
        [
            {"Data": file, "Seeds": seeds, "Predictor": name}
            | run_cold(__file__, "scores", folder, output, file, env=env)
            for file, seeds in SEEDS.items()
            for name, env in versions.items()
        ]
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["scores"]:
        print(json.dumps(scores(*sys.argv[2:])))
    else:
        main(*sys.argv[1:]) if len(sys.argv) == 4 else sys.exit(__doc__)
