"""
A whole analysis
================

Every diagnostic and plot, on SIMULATED data shaped like the case study of Huch et al.

``python examples/case_study.py [FOLDER]``

Two smoking-cessation trials, of 68 and 97 participants with 60 decision points each, prompt with
probability 0.5. The outcome is seconds spent in the app. The pictures, and the paper's table
as LaTeX, go to FOLDER.
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from skmrt import DRWCLS, ETWCLS, PETWCLS, PWCLS, WCLS, compare, diagnostics, plotting, report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RACES = ["white", "Latino", "other"]
OWN = {
    "moderators": "survey + cigarettes",
    "controls": "survey + cigarettes + male + race + day + usual_use",
    "internal": "new",
}
SHARED = {**OWN, "shared_moderators": "survey + cigarettes + male + race"}
LABELS = {
    "survey": "2-Q survey completion",
    "cigarettes": "Tobacco dependence",
    "seconds": "seconds in the app",
    ("survey", 0): "no",
    ("survey", 1): "yes",
}


def simulate_study(
    label: str, n: int, male: float, races: list[float], rng: np.random.Generator
) -> pd.DataFrame:
    """Draw one trial. The effect given S is the same in both; who takes part is not."""
    people = pd.DataFrame(
        {
            "trial": label,
            "participant": np.arange(1, n + 1),
            "cigarettes": rng.gamma(3, 4.4, n).round().clip(1, 40),
            "male": rng.binomial(1, male, n),
            "race": pd.Categorical(rng.choice(RACES, n, p=races), RACES),
            "usual_use": rng.gamma(8, 1 / 8, n),
        }
    )
    df = people.merge(pd.DataFrame({"day": np.repeat(np.arange(10), 6)}), how="cross")
    df["survey"] = rng.binomial(1, 0.7 - 0.02 * df["day"])  # completed the last survey
    df["prompt"] = rng.binomial(1, 0.5, len(df))
    effect = 35 + 40 * df["survey"] - 0.4 * df["cigarettes"] - 12 * df["male"]
    effect += 15 * (df["race"] == "Latino")
    mean = df["usual_use"] * (45 + 25 * df["survey"] - 2 * df["day"]) + df["prompt"] * effect
    df["seconds"] = rng.gamma(0.4, mean / 0.4).round()
    return df


def save(ax: "Axes", path: Path) -> None:
    """Label a picture as simulated, and write it."""
    figure = ax.figure.figure
    figure.suptitle("Simulated data", x=0.99, ha="right", fontsize="small", color="0.4")
    figure.set_size_inches(6.4, 4.2)
    figure.savefig(path, dpi=110)


def main() -> None:
    """Check that pooling is defensible, pool, and probe the result."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", metavar="FOLDER", nargs="?", type=Path, default="case_study")
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)

    rng = np.random.default_rng(0)
    new = simulate_study("new", 68, 0.45, [0.6, 0.2, 0.2], rng)
    df = pd.concat([new, simulate_study("earlier", 97, 0.6, [0.4, 0.35, 0.25], rng)])
    arguments = {
        "X": df,
        "y": "seconds",
        "A": "prompt",
        "study": "trial",
        "groups": "participant",
        "p_h": 0.5,
    }
    print("The data are simulated.\n")

    model = PWCLS(**SHARED)
    test = diagnostics.shared_effects_test(model, **arguments)
    print(test, end="\n\n")
    residuals = diagnostics.residuals(model, **arguments)
    save(plotting.plot_residuals(residuals, df, "cigarettes", n_bins=5), folder / "residuals.png")

    overlap = diagnostics.overlap(ETWCLS(**SHARED), **arguments)
    print(overlap, end="\n\n")
    save(plotting.plot_overlap(overlap), folder / "overlap.png")
    save(plotting.plot_balance(overlap, n_terms=10), folder / "balance.png")

    others = {method.__name__: method(**SHARED) for method in (ETWCLS, DRWCLS, PETWCLS)}
    models = {"WCLS": WCLS(**OWN), "PWCLS": model, **others}
    table = compare({name: each.fit(**arguments) for name, each in models.items()})
    print(table[["estimate", "stderr", "lower", "upper", "relative_stderr"]].round(2), end="\n\n")
    save(plotting.plot_forest(models, "survey"), folder / "forest.png")
    save(plotting.plot_influence(model, "survey"), folder / "influence.png")

    sensitivity = diagnostics.sensitivity(model, **arguments)
    print(sensitivity, end="\n\n")
    save(plotting.plot_sensitivity(sensitivity, "Intercept"), folder / "sensitivity.png")

    breakdown = diagnostics.breakdown(model, **arguments)
    print(breakdown, end="\n\n")
    save(plotting.plot_breakdown(breakdown, "Intercept"), folder / "breakdown.png")

    # The table and the figure of the paper's case study.
    fits = {
        "WCLS-Internal": models["WCLS"],
        "P-WCLS-Internal": PWCLS(**SHARED).fit(**arguments | {"X": new}),
        "P-WCLS-Pooled": model,
    }
    caption = "Effects of a prompt, in simulated data."
    paper = report(
        fits, labels=LABELS, digits=2, caption=caption, cells="stderr", checks=[test, breakdown]
    )
    print(paper)
    paper.save(folder / "table.tex")
    figure = plotting.plot_effect(fits, "cigarettes", by="survey", labels=LABELS)
    save(figure, folder / "three_fits.png")

    print(model.set_params(max_discrepancy=5).fit(**arguments).summary(), end="\n\n")
    print(model.contrast("Intercept + survey + 13*cigarettes").round(2).to_string())
    print(f"No moderation: {model.wald_test(['survey', 'cigarettes'])}")
    effect = plotting.plot_effect(model, "cigarettes", by="survey", simultaneous=True)
    save(effect, folder / "effect.png")
    print(f"\nPictures and the table are in {folder}")


if __name__ == "__main__":
    main()
