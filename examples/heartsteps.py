"""Analyse HeartSteps V1, a real micro-randomized trial of walking suggestions.

    python examples/heartsteps.py PATH [--save FILE]

PATH is the folder with the trial's public suggestions.csv and users.csv
(github.com/klasnja/HeartStepsV1), or one CSV file prepared from them. It is one trial: the split
by age into two studies is for demonstration only.
"""

import argparse

import pandas as pd
from _heartsteps_data import DESIGN, OWN, SHARED, load, outcomes

from skmrt import DRWCLS, EMEE, ETWCLS, PETWCLS, PWCLS, WCLS, compare
from skmrt.diagnostics import shared_effects_test

COLUMNS = ["estimate", "stderr", "lower", "upper", "pvalue"]


def one_trial(df: pd.DataFrame) -> None:
    """Repeat the published analysis, then vary its moderators, arms and outcome."""
    common = {"controls": "log_steps30pre", "p_r": 0.6}
    print(WCLS(**common).fit(df, "log_steps30", **DESIGN).summary())

    by_arm = {"none": 0.4, "walking": 0.3, "antisedentary": 0.3}
    kinds = WCLS(controls="log_steps30pre", p_r=by_arm, reference="none")
    models = {
        "by day": WCLS("day", **common).fit(df, "log_steps30", **DESIGN),
        "by location": WCLS("location", **common).fit(df, "log_steps30", **DESIGN),
        "by kind": kinds.fit(df, "log_steps30", **DESIGN | {"A": "suggestion", "p_h": by_arm}),
    }
    print(f"\nModerated effects on log steps\n{compare(models)[COLUMNS].round(6).to_string()}")

    any_steps = EMEE("day", **common).fit(df, df["log_steps30"] > 0, **DESIGN).summary().table
    print(f"\nLog relative risk of any steps\n{any_steps[COLUMNS].round(6).to_string()}")


def two_studies(df: pd.DataFrame) -> None:
    """Estimate the effect under 30, borrowing from the older participants."""
    arguments = {"X": df, "y": "log_steps30", "study": "age_group", **DESIGN}
    print(f"\n{shared_effects_test(PWCLS(**SHARED), **arguments)}")
    models = [WCLS(**OWN), *(method(**SHARED) for method in (PWCLS, ETWCLS, DRWCLS, PETWCLS))]
    table = compare({type(model).__name__: model.fit(**arguments) for model in models})
    print(f"\nUnder 30\n{table[[*COLUMNS, 'relative_stderr']].round(6).to_string()}")


def weighted(df: pd.DataFrame) -> None:
    """Show what a variance model gains, on raw and on log step counts."""
    for name, y in outcomes(df).items():
        models = {v: PWCLS(**SHARED, variance_model=v) for v in (None, "auto")}
        table = compare(
            {str(v): m.fit(df, y, study="age_group", **DESIGN) for v, m in models.items()}
        )
        print(f"\nP-WCLS on {name}, by variance_model")
        print(table[["estimate", "stderr", "relative_stderr"]].round(4).to_string())


def main() -> None:
    """Run the analyses."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", metavar="PATH")
    parser.add_argument("--save", metavar="FILE", help="also write the prepared rows as CSV")
    options = parser.parse_args()
    df = load(path := options.path)
    if options.save:
        df.to_csv(options.save, index=False)
    try:
        one_trial(df)
        two_studies(df)
        weighted(df)
    except ValueError as error:
        raise SystemExit(f"{path}: {error}") from None


if __name__ == "__main__":
    main()
