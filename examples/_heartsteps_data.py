"""Load HeartSteps V1 (Klasnja et al. 2019; github.com/klasnja/HeartStepsV1, CC BY 4.0)."""

from pathlib import Path

import numpy as np
import pandas as pd
from _spreadsheet import read_table, stop

DESIGN = {"A": "send", "groups": "user", "p_h": 0.6, "availability": "available"}
OWN = {
    "moderators": "day",
    "controls": "day + location + log_steps30pre",
    "internal": "under30",
    "p_r": 0.6,
}
SHARED = {**OWN, "shared_moderators": "day + location"}

_NUMBERS = ["user", "decision", "day", "available", "send", "log_steps30pre", "log_steps30"]
_LEVELS = {
    "age_group": ["under30", "30plus"],
    "location": ["home", "work", "other"],
    "suggestion": ["none", "walking", "antisedentary"],
}
_LAST_DAY = 41


def _refuse_repeats(path: Path, table: pd.DataFrame, keys: list[str]) -> None:
    if (repeated := table.duplicated(keys)).any():
        stop(path, f"line {repeated.idxmax()} repeats an earlier {' and '.join(keys)}. Remove it.")


def _from_public_files(folder: Path) -> pd.DataFrame:
    """Prepare suggestions.csv and users.csv as the published analysis did."""
    keys, place = ["user.index", "decision.index"], "dec.location.category"
    gaps = ["decision.index.nogap", "send", "send.active", "send.sedentary"]
    numbers = [*keys, *gaps, "sugg.select.slot", "avail", "jbsteps30.zero", "jbsteps30pre.zero"]
    raw = read_table(folder / "suggestions.csv", numbers, [place], optional=[*gaps, place])
    users = read_table(folder / "users.csv", ["user.index", "age"])
    _refuse_repeats(folder / "suggestions.csv", raw, keys)
    _refuse_repeats(folder / "users.csv", users, keys[:1])

    raw = raw.sort_values(keys).dropna(subset="decision.index.nogap")  # travel days
    new_day = raw.groupby("user.index")["sugg.select.slot"].diff() <= 0
    raw["day"] = new_day.groupby(raw["user.index"]).cumsum()
    sent = raw["send"] == 1
    faulty = sent & ((raw["avail"] == 0) | raw["send.sedentary"].isna())
    age = raw["user.index"].map(users.set_index("user.index")["age"])
    if age.isna().any():
        stop(folder / "users.csv", f"user {raw['user.index'][age.isna()].iloc[0]:g} is missing.")
    kind = np.where(raw["send.active"] == 1, "walking", "antisedentary")
    prepared = {
        "user": raw["user.index"],
        "decision": raw["decision.index.nogap"],
        "day": raw["day"],
        "available": raw["avail"],
        "send": sent.astype(int),
        "log_steps30pre": np.log(raw["jbsteps30pre.zero"] + 0.5),
        "log_steps30": np.log(raw["jbsteps30.zero"] + 0.5),
        "age_group": np.where(age < 30, "under30", "30plus"),
        "location": raw[place].where(raw[place].isin(["home", "work"]), "other"),
        "suggestion": np.where(sent, kind, "none"),
    }
    return pd.DataFrame(prepared)[(raw["day"] <= _LAST_DAY) & ~faulty]


def _from_prepared_file(path: Path) -> pd.DataFrame:
    table = read_table(path, _NUMBERS, list(_LEVELS))
    _refuse_repeats(path, table, ["user", "decision"])
    for name, levels in (_LEVELS | {"available": [0, 1], "send": [0, 1]}).items():
        if (wrong := ~table[name].isin(levels)).any():
            line = wrong.idxmax()
            stop(
                path,
                f"line {line} has {table.loc[line, name]!r} in column {name}. Use one of {levels}.",
            )
    return table


def load(path: str | Path) -> pd.DataFrame:
    """Read the prepared CSV file, or the folder that holds suggestions.csv and users.csv."""
    path = Path(path)
    table = _from_public_files(path) if path.is_dir() else _from_prepared_file(path)
    return table.reset_index(drop=True)


def outcomes(df: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the step counts, with 0 where the tracker had none, and their logarithms."""
    return {"raw steps": (np.exp(df["log_steps30"]) - 0.5).round(), "log steps": df["log_steps30"]}
