"""Simulated trials with a known effect, in which some assumption is strained.

Each scenario takes a seed and returns what `skmrt.simulation.evaluate` asks for. Study 0 is the
internal one, and `controls="x + w"` suits them all.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit

Data = dict[str, Any]
COMMON = {"controls": "x + w", "internal": 0}
ROLES = {"y": "y", "A": "a", "study": "study", "groups": "id", "p_h": "p"}


def study(
    rng: np.random.Generator, n: int, effect: Callable[[pd.DataFrame], Any], *, days: int = 25,
    p: float = 0.5, level: float = 0.0, noise: float = 1.0, home: float = 0.5, age: float = 0.0,
    age_sd: float = 1.0, confounding: float = 0.0, curve: float = 0.0, spread: float = 0.0,
    skewed: bool = False,
) -> pd.DataFrame:  # fmt: skip
    """Draw one study. x, w and home vary by row, and age by person."""
    who = np.repeat(np.arange(n), days)
    x, w, error = rng.normal(size=(3, len(who)))
    d = pd.DataFrame({"id": who, "day": np.tile(np.arange(days), n), "x": x, "w": w})
    d["home"] = 1.0 * (rng.random(len(d)) < home)
    d["age"] = rng.normal(age, age_sd, n)[who]
    d["p"] = expit(logit(p) + confounding * w)
    d["a"] = 1 * (rng.random(len(d)) < d.p)
    base = level + rng.normal(0, 0.5, n)[who] + 0.3 * x + 0.5 * w + curve * w**2
    if skewed:  # like raw step counts: zero half of the time, and otherwise lognormal
        untreated = (rng.random(len(d)) < 0.5) * np.exp(0.5 * base + 1.3 * error)
    else:
        untreated = base + noise * error
    d["y"] = untreated + d.a * (effect(d) + rng.normal(0, spread, n)[who])
    return d


def trial(seed: Any, coef: Any, *studies: dict[str, Any]) -> Data:
    """Draw some studies, whose true β_r is `coef`."""
    rng = np.random.default_rng(seed)
    frames = [study(rng, **options).assign(study=j) for j, options in enumerate(studies)]
    return {"X": pd.concat(frames, ignore_index=True), **ROLES, "coef": coef}


def arguments(data: Data) -> Data:
    """Keep what `fit` takes."""
    names = ("X", "y", "A", "study", "groups", "p_h", "availability")
    return {name: data[name] for name in names if name in data}


def usual(d: pd.DataFrame) -> pd.Series:
    """Return the effect in most scenarios."""
    return 0.1 + 0.05 * d.x + 0.2 * d.home


def drifted(
    seed: Any,
    shift: float = 0,
    slope: float = 0,
    at_home: float = 0,
    n_external: int = 1,
    skewed: bool = False,
) -> Data:
    """Let the external effect be off by a root mean square of each. R = x, S = x + home."""
    both = {"days": 60, "spread": 0.1, "skewed": skewed}

    def off(d: pd.DataFrame) -> pd.Series:
        return usual(d) + shift + slope * d.x + at_home * d.home / np.sqrt(0.3)

    outside = {"n": 120 // n_external, "home": 0.3, "effect": off, **both}
    return trial(
        seed, [0.24, 0.05], {"n": 30, "home": 0.7, "effect": usual, **both}, *[outside] * n_external
    )


def unlike(seed: Any, **external: float) -> Data:
    """Give the external study another `level`, `noise` or `p`. R = 1, S = home."""
    both = {"n": 40, "effect": usual}
    return trial(seed, 0.24, {"home": 0.7, **both}, both | external)


def short_external(seed: Any) -> Data:
    """Let the earlier trial run half as long. R = 1, S = day."""
    fading = {"effect": lambda d: 0.507 - 0.0185 * d.day}
    return trial(seed, 0.12775, {"n": 37, "days": 42, **fading}, {"n": 100, "days": 21, **fading})


def younger_external(seed: Any, age: float = -1.0, age_sd: float = 0.5) -> Data:
    """Let the earlier trial have few people as old as ours. R = 1, S = age."""
    by_age = {"effect": lambda d: 0.3 + 0.3 * d.age}
    return trial(seed, 0.3, {"n": 40, **by_age}, {"n": 70, "age": age, "age_sd": age_sd, **by_age})


def many_lower(seed: Any) -> Data:
    """Draw no effect inside, and one of −0.05 in seven other studies. R = 1, S = x."""
    each = {"n": 25, "p": 0.2, "skewed": True}
    others = [each | {"effect": lambda d: -0.05}] * 7
    return trial(seed, 0, each | {"effect": lambda d: 0}, *others)


def many_skewed(seed: Any, n_studies: int = 8) -> Data:
    """Draw no effect at all, a skewed outcome and a rare treatment. R = 1, S = x."""
    return trial(seed, 0, *[{"n": 25, "p": 0.2, "skewed": True, "effect": lambda d: 0}] * n_studies)


def engagement(seed: Any, n_external: int = 7, size: int = 25, lower: float = 0.05) -> Data:
    """Draw time in an app, which a prompt multiplies by ten. R = S = 1.

    The arms are equal in size, and all the skew is in the treated one. The other studies' effect is
    lower by `lower`.
    """
    mean = 0.5 * np.exp(0.59 / 8 + 1.3**2 / 2)
    studies = [{"n": n, "skewed": True, "effect": lambda d: 0} for n in [25] + [size] * n_external]
    data = trial(seed, 0.9 * mean, *studies)
    d = data["X"]
    return data | {"X": d.assign(y=d.y * (0.1 + d.a * (0.9 - (d.study > 0) * lower / mean)))}


def engagement_in_three_arms(seed: Any) -> Data:
    """Give those trials two kinds of prompt, with the same effect."""
    data = engagement(seed)
    return _in_three_arms(data | {"coef": [data["coef"]]}, seed)


def rare_events(seed: Any, n_external: int = 7) -> Data:
    """Draw a risk of 3% and a log relative risk of 0.7, lower by 0.1 outside. R = S = 1."""
    data = trial(seed, 0.7, *[{"n": 25, "days": 40, "effect": usual}] * (1 + n_external))
    d = data["X"]
    risk = 0.03 * np.exp(d.a * (0.7 - 0.1 * (d.study > 0)))
    return data | {"X": d.assign(y=np.random.default_rng([seed, 1]).binomial(1, risk))}


def prompted_response(seed: Any, level: float = 1.0) -> Data:
    """Let a prompt make y likelier to be seen, in the internal study alone. R = 1, S = home."""
    data = trial(seed, 0.2, {"n": 40, "effect": usual}, {"n": 80, "effect": usual, "level": level})
    d = data["X"]
    chance = np.where(d.study, 0.85, 0.65 + 0.25 * d.a)
    seen = np.random.default_rng([seed, 1]).random(len(d)) < chance
    return data | {"X": d.assign(y=d.y.where(seen))}


def observational(seed: Any) -> Data:
    """Let w confound the external study, whose p is unknown. R = 1, S = home."""
    both = {"effect": usual, "curve": 0.5}
    data = trial(seed, 0.2, {"n": 40, **both}, {"n": 160, "p": 0.2, "confounding": 1.0, **both})
    return data | {"X": data["X"].assign(p=lambda d: d.p.where(d.study == 0))}


def adaptive(seed: Any) -> Data:
    """Let one trial's probabilities follow w, and withhold them. R = 1."""
    options = {"n": 40, "effect": usual, "curve": 0.5, "p": 0.2, "confounding": 1.0}
    return trial(seed, 0.2, options) | {"p_h": None}


def few_external(seed: Any, n: int) -> Data:
    """Give the external study `n` participants, whose effects vary. R = 1, S = home."""
    both = {"effect": usual, "spread": 0.2}
    return trial(seed, 0.24, {"n": 40, "home": 0.7, **both}, {"n": n, "days": 100, **both})


def curved_and_noisy(seed: Any, n: int = 40) -> Data:
    """Let the effect and the noise both grow with x², which S = x misses. R = 1."""
    data = trial(seed, 0.3, *[{"n": n, "effect": lambda d: 0.3 * d.x**2, "noise": 0.3}] * 2)
    d, rng = data["X"], np.random.default_rng([seed, 1])
    d["y"] += 1.5 * d.x**2 * rng.normal(size=len(d))
    return data


def missing_outcomes(seed: Any, n: int = 60) -> Data:
    """Hide outcomes more often when untreated and when w is low; w moderates. R = 1, S = w."""
    data = trial(seed, 0.2, *[{"n": n, "effect": lambda d: 0.2 + 0.4 * d.w}] * 2)
    d, rng = data["X"], np.random.default_rng([seed, 1])
    d["y"] = d.y.where(rng.random(len(d)) < expit(0.5 + 0.8 * d.a + 0.8 * d.w))
    return data


def three_arm_risk(
    seed: Any, n: int = 50, risk: float = 0.2, count: bool = False, bumpy: float = 0, days: int = 40
) -> Data:
    """Draw log relative risks of 0.3 and −0.2. `bumpy` bends the risk in w. R = 1."""
    rng, who = np.random.default_rng(seed), np.repeat(np.arange(2 * n), days)
    x, w = rng.uniform(-1, 1, (2, len(who)))
    a = rng.choice(3, len(who), p=[0.4, 0.3, 0.3])
    shape = np.exp(0.3 * x + bumpy * np.cos(2 * np.pi * w)) / np.i0(bumpy)
    mean = risk * rng.uniform(0.7, 1.3, 2 * n)[who] * shape * np.exp(np.array([0, 0.3, -0.2])[a])
    y = rng.poisson(mean) if count else rng.binomial(1, mean)
    roles = {"y": y, "A": a, "study": who // n, "groups": who, "p_h": {0: 0.4, 1: 0.3, 2: 0.3}}
    return {"X": pd.DataFrame({"x": x, "w": w}), **roles, "coef": [0.3, -0.2]}


def few_and_varied(seed: Any) -> Data:
    """Follow twelve external people for long, whose effects vary. R = 1, S = home."""
    outside = {"n": 12, "days": 300, "effect": usual, "spread": 0.3}
    return trial(seed, 0.2, {"n": 40, "days": 40, "effect": usual}, outside)


def fading_curve(
    seed: Any, start: float = 0.8, scale: float = 10, days: tuple[int, int] = (14, 84)
) -> Data:
    """Let the effect decay, and the earlier trial run far longer. R = 1, S = day."""
    decay = {"effect": lambda d: start * np.exp(-d.day / scale)}
    truth = start * np.exp(-np.arange(days[0]) / scale).mean()
    return trial(
        seed, truth, {"n": 42, "days": days[0], **decay}, {"n": 100, "days": days[1], **decay}
    )


def age_curve(seed: Any) -> Data:
    """Let the effect be curved in age, which varies more outside. R = 1, S = age."""
    curved = {"effect": lambda d: 0.2 + 0.15 * d.age**2}
    return trial(
        seed, 0.254, {"n": 40, "age_sd": 0.6, **curved}, {"n": 120, "age_sd": 1.3, **curved}
    )


def place_by_day(seed: Any) -> Data:
    """Let the effect grow at home alone. R = 1, S = home + day."""
    growing = {"effect": lambda d: 0.1 + 0.5 * d.home * d.day / 24}
    outside = {"n": 120, "home": 0.2, "days": 50, **growing}
    return trial(seed, 0.3, {"n": 40, "home": 0.8, **growing}, outside)


def missing_unalike(seed: Any, n: int = 40) -> Data:
    """Let whether y is seen depend on w in the internal study alone. R = S = 1."""
    both = {"days": 50, "effect": lambda d: 0.2 + 0.5 * d.w}
    data = trial(seed, 0.2, {"n": n, **both}, {"n": 3 * n, **both})
    d, rng = data["X"], np.random.default_rng([seed, 1])
    d["y"] = d.y.where(rng.random(len(d)) < np.where(d.study == 0, expit(1 + d.w), 0.8))
    return data


def confounded_unalike(seed: Any) -> Data:
    """Let p_h, which is withheld, rise with w inside and fall with it outside. R = S = 1."""
    both = {"effect": lambda d: 0.2, "days": 40}
    inside, outside = {"n": 40, "confounding": 1.0}, {"n": 120, "confounding": -1.0}
    return trial(seed, 0.2, inside | both, outside | both) | {"p_h": None}


def risk_unalike(seed: Any, bound: float = 0.1) -> Data:
    """Make events common away from home inside, and at home outside, where the discrepancy lies.

    R = S = home, and the effect at home is the sum of the two coefficients.
    """
    both = {"days": 40, "effect": usual}
    data = trial(seed, [0.2, 0], {"n": 60, **both}, {"n": 240, **both})
    d = data["X"]
    effect = 0.2 + bound * 2**0.5 * d.home * d.study
    risk = np.where(d.home == d.study, 0.5, 0.1) * np.exp(d.a * effect)
    d["y"] = np.random.default_rng([seed, 1]).binomial(1, risk)
    return data


def varied_people(seed: Any, slope: float = 0.1) -> Data:
    """Let effects vary much between people, and the external one be off by slope·x. R = S = x."""
    both = {"days": 100, "spread": 0.5}
    inside = {"n": 30, "effect": lambda d: 0.2, **both}
    return trial(seed, [0.2, 0], inside, {"n": 100, "effect": lambda d: 0.2 + slope * d.x, **both})


def quiet_stratum(seed: Any) -> Data:
    """Let x mark a tenth of the rows, which are quiet and hold a discrepancy of 0.06. R = S = x."""
    rng, frames = np.random.default_rng(seed), []
    for j, n in enumerate((40, 200)):
        d = study(rng, n, lambda d: 0, days=60).assign(study=j)
        d["x"] = 1.0 * (rng.random(len(d)) < 0.1)
        effect = 0.2 + j * 0.06 * d.x / np.sqrt(d.x.mean())
        frames.append(d.assign(y=d.a * effect + rng.normal(0, np.where(d.x, 1, 3))))
    return {"X": pd.concat(frames, ignore_index=True), **ROLES, "coef": [0.2, 0]}


def _off(d: pd.DataFrame) -> pd.Series:
    return usual(d) + 0.05


def opposite_slopes(seed: Any) -> Data:
    """Let w predict the outcome strongly, and with opposite signs. Off by 0.05; R = 1, S = home."""
    data = trial(seed, 0.2, {"n": 30, "effect": usual}, {"n": 150, "effect": _off})
    d = data["X"]
    d["y"] += np.where(d.study == 0, 2, -2) * d.w
    return data


def outlying_external(seed: Any) -> Data:
    """Make one external outcome in 500 wild. Off by 0.05; R = 1, S = home."""
    data = trial(seed, 0.2, {"n": 30, "effect": usual}, {"n": 60, "effect": _off})
    d, rng = data["X"], np.random.default_rng([seed, 1])
    d["y"] += d.study * (rng.random(len(d)) < 0.002) * rng.exponential(100, len(d))
    return data


def many_small(seed: Any) -> Data:
    """Borrow from ten studies of six people, of unequal noise. Off by 0.05; R = 1, S = home."""
    outside = [
        {"n": 6, "days": 60, "effect": _off, "noise": 0.5 + j / 4, "spread": 0.2} for j in range(10)
    ]
    return trial(seed, 0.2, {"n": 12, "days": 60, "effect": usual, "spread": 0.2}, *outside)


def wearing_out(seed: Any) -> Data:
    """Let external outcomes grow noisy and go missing over time. Off by 0.05; R = 1, S = day."""
    inside = {"n": 30, "days": 30, "effect": lambda d: 0.4 - 0.01 * d.day}
    data = trial(
        seed, 0.255, inside, {"n": 80, "days": 60, "effect": lambda d: 0.45 - 0.01 * d.day}
    )
    d, rng = data["X"], np.random.default_rng([seed, 1])
    d["y"] += d.study * d.day / 20 * rng.normal(size=len(d))
    seen = np.where(d.study == 0, expit(2 + 0.5 * d.w), expit(2 - d.day / 20 - d.w + 0.5 * d.a))
    d["y"] = d.y.where(rng.random(len(d)) < seen)
    return data


def rare_outside(seed: Any) -> Data:
    """Make events rare outside, where people's effects vary. Off by 0.05; R = 1, S = home."""
    data = trial(seed, 0.2, {"n": 40, "effect": usual}, {"n": 30, "days": 200, "effect": usual})
    d, rng = data["X"], np.random.default_rng([seed, 1])
    own = rng.normal(0.05 - 0.5**2 / 2, 0.5, 40)[d.id] * d.study
    d["y"] = rng.binomial(1, np.where(d.study == 0, 0.3, 0.04) * np.exp(d.a * (0.2 + own)))
    return data


def recorded(seed: Any, n: int, p: float | None, per_day: int = 5) -> pd.DataFrame:
    """Draw 30 days. With no `p`, the probability follows w, and falls after each treatment."""
    rng, burden, steps = np.random.default_rng(seed), np.zeros(n), []
    for t in range(30 * per_day):
        w, free = rng.normal(size=n), rng.random(n) < 0.8
        p_t = np.full(n, p) if p else expit(0.5 + w - burden).clip(0.05, 0.95)
        a = free & (rng.random(n) < p_t)
        y = np.where(rng.random(n) < 0.1, np.nan, w + rng.normal(size=n))
        steps.append([np.arange(n), np.full(n, t // per_day), w, burden, free, p_t, a, y])
        burden = 0.7 * burden + a
    columns = map(np.concatenate, zip(*steps, strict=True))
    return pd.DataFrame(
        dict(zip(["id", "day", "w", "burden", "free", "p", "a", "y"], columns, strict=True))
    )


def rare_level(
    seed: Any, sizes: Sequence[int] = (27, 3), outside: Sequence[int] = (), noise: float = 1.0
) -> Data:
    """Give `group`, a trait of the person, levels of these sizes. R = group; no effect at all.

    `outside` has the sizes in an external study, and `noise` multiplies y in the last level.
    """
    studies = [own for own in (sizes, outside) if own]
    common = {"days": 30, "spread": 0.1, "effect": lambda d: 0}
    data = trial(seed, [0.0] * len(sizes), *({"n": sum(own), **common} for own in studies))
    levels, X = list("abcdefgh"[: len(sizes)]), data["X"]
    X["group"] = np.concatenate([np.repeat(levels, own).repeat(30) for own in studies])
    X["y"] *= np.where(X["group"] == levels[-1], noise, 1)
    return data


def rare_level_of_events(seed: Any) -> Data:
    """Make that outcome yes or no."""
    data = rare_level(seed)
    return data | {"X": data["X"].assign(y=1 * (data["X"]["y"] > 0))}


def _in_three_arms(data: Data, seed: Any) -> Data:
    """Split the treated rows at random between two arms of the same effect."""
    X = data["X"]
    arm = X["a"] * np.random.default_rng([seed, 1]).integers(1, 3, len(X))
    p_h = {0: 0.5, 1: 0.25, 2: 0.25}
    return data | {"X": X.assign(a=arm), "p_h": p_h, "coef": 2 * data["coef"]}


def rare_level_in_three_arms(seed: Any) -> Data:
    """Give that trial three arms."""
    return _in_three_arms(rare_level(seed), seed)


def rare_level_at_the_end(seed: Any) -> Data:
    """Measure that outcome once, as its sum."""
    data = rare_level(seed, (26, 4))
    return data | {"X": data["X"].assign(y=data["X"].groupby("id")["y"].transform("sum"))}


def heavy_users(seed: Any, shift: float = 0.0) -> Data:
    """Let a few people supply most rows and respond more. R = S = 1; the truth is over rows."""
    rng, frames = np.random.default_rng(seed), []
    for j, n in enumerate((25, 60)):
        z, level = rng.normal(size=n), 0.2 + j * shift
        d = study(rng, n, lambda d, z=z, level=level: level + 0.2 * z[d.id], days=601, spread=0.1)
        frames.append(d[d.day <= np.ceil(15 * np.exp(1.3 * z))[d.id]].assign(study=j))
    return {"X": pd.concat(frames, ignore_index=True), **ROLES, "coef": [0.439]}


def long_and_varied(seed: Any, slope: float = 0.0, n_external: int = 1) -> Data:
    """Vary the effect between people in long trials; the external one is off by slope·x."""

    def line(extra: float) -> dict[str, Any]:
        return {"days": 200, "spread": 0.5, "effect": lambda d: 0.1 + (0.05 + extra) * d.x}

    outside = [{"n": 40, **line(slope)}] * n_external
    return trial(seed, [0.1, 0.05], {"n": 30, **line(0)}, *outside)


def varied_in_three_arms(seed: Any) -> Data:
    """Give those trials three arms, with the external slope off by 0.1."""
    return _in_three_arms(long_and_varied(seed, 0.1), seed)


def varied_risks(seed: Any) -> Data:
    """Vary a relative risk between people in long trials. The external slope is off by 0.1."""
    data, rng = long_and_varied(seed), np.random.default_rng([seed, 1])
    X = data["X"]
    own = rng.choice([0.4, 1.6], (2, 40))[X.study, X.id]  # of mean 1
    ratio = own * np.exp(0.1 + (0.05 + 0.1 * X.study) * X.x)
    return data | {"X": X.assign(y=rng.binomial(1, 0.25 * np.where(X.a, ratio, 1)))}


def awkward(seed: int) -> pd.DataFrame:
    """Draw two trials with the quirks of real ones. Pass `ROLES` and ``availability="free"``.

    y is far from zero, people have unequal numbers of rows, p follows `home`, one person alone has
    race "c", and the place "gym" is never treated. `event` is binary and `final` is distal.
    """
    rng = np.random.default_rng([seed, 1])
    inside = {"n": 24, "effect": usual, "level": 130}
    d = trial(seed, None, inside, inside | {"n": 30, "level": 131, "home": 0.3})["X"]
    d = d[d.day < rng.integers(8, 26, 30)[d.id]].reset_index(drop=True)
    d["free"], d["p"] = 1 * (rng.random(len(d)) < 0.8), np.where(d.home, 0.7, 0.3)
    a = d.free * (rng.random(len(d)) < d.p)
    d["y"], d["a"] = d.y + (a - d.a) * usual(d) + d.home, a
    d["race"] = np.where((d.id == 7) & (d.study == 0), "c", np.where(d.id % 2, "a", "b"))
    at_gym = (d.a == 0) & (rng.random(len(d)) < 0.02)
    d["place"] = np.where(at_gym, "gym", np.where(d.home, "home", "out"))
    d["event"] = 1 * (rng.random(len(d)) < 0.3 * np.exp(0.2 * d.a + 0.2 * d.home))
    d["m"] = 0.5 * d.a + rng.normal(size=len(d))
    gain = (0.2 * d.a + 0.3 * d.m).groupby([d.study, d.id]).transform("sum")
    return d.assign(final=130 + gain + d.age)
