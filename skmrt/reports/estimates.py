"""The table of a paper, with its caption and its note."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from skmrt.inference.rounding import (
    decimals_apart,
    decimals_for,
    pvalue_text,
    rounded,
    rounded_limit,
)
from skmrt.inference.scales import Scale
from skmrt.reports.labels import Labels
from skmrt.reports.rows import AS_TRANSFORMED, Row
from skmrt.results.result import Result
from skmrt.results.wording import in_a_list, quantity_words

BEFORE_PVALUE = "; "  # where a format may break a cell
_LARGEST_RATIO = 1e6  # beyond this, or its inverse, a ratio's digits say nothing
# The estimate, its interval or standard error, and the p-value or star.
Cells = tuple[str, str, str]


def _beyond(value: float, scale: Scale) -> str | None:
    """Write a ratio that is too far out for its digits to say anything."""
    if not scale.has_units and value > _LARGEST_RATIO:
        return f"> {_LARGEST_RATIO:,.0f}"
    if not scale.has_units and value < 1 / _LARGEST_RATIO:
        return f"< {1 / _LARGEST_RATIO:f}"
    return None


def _cells(
    row: pd.Series, scale: Scale, alpha: float, digits: int | None, kind: str = "interval"
) -> Cells:
    with np.errstate(over="ignore", invalid="ignore"):
        values = scale.back(row[["estimate", "lower", "upper"]].to_numpy(float))
        stderr = row["stderr"] * scale.back_slope(row["estimate"])
    usual, gained = [], []
    for j, value in enumerate(values):
        decimals = decimals_for(stderr) if digits is None else digits
        if digits is None and not scale.has_units:
            # A ratio's lower limit can be far smaller than its standard error.
            decimals = max(decimals or 0, decimals_for(value) or 0)
        usual.append(decimals)
        needed = decimals_apart(value, decimals, scale.null) if j else decimals
        if not (scale.has_units or _beyond(value, scale)):  # a ratio is never 0
            needed = decimals_apart(value, needed, 0)
        if needed != decimals and (j == 0 or kind == "interval"):  # if it is printed
            gained.append(needed or 0)
    # What one number gains they all do, or the estimate could print outside its interval.
    shown = [max(decimals or 0, *gained) if gained else decimals for decimals in usual]
    texts = [rounded(values[0], shown[0])]
    texts += [rounded_limit(values[j], shown[j], scale.null) for j in (1, 2)]
    texts = [_beyond(value, scale) or text for value, text in zip(values, texts, strict=True)]
    spread = (
        f"{texts[1]} to {texts[2]}" if kind == "interval" else rounded_limit(stderr, shown[0], 0)
    )
    star = "*" if row["lower"] > 0 or row["upper"] < 0 else ""  # the limits allow for any bias
    return texts[0], spread, star if kind == "starred" else pvalue_text(row["pvalue"], alpha)


def _in_one_cell(estimate: str, spread: str, test: str) -> str:
    if test not in ("", "*"):
        test = f"{BEFORE_PVALUE}p {'' if test.startswith('<') else '= '}{test}"
    return f"{estimate} ({spread}){test}" if spread else estimate


def _means(title: str, result: Result, labels: Labels, digits: int | None) -> dict[str, str]:
    """Write each arm's mean outcome."""
    if result.outcome_means is None:
        why = "was stored before fits kept them. Fit it again, or"
        if result.target.is_distal:
            why = "has a distal outcome, which belongs to no one arm. Report it apart, or"
        raise ValueError(f"means=True needs each arm's mean, but {title!r} {why} leave means out.")
    treatment, found = labels.column(result.target.treatment or "treatment"), {}
    mark = f" {AS_TRANSFORMED}" if result.changed_outcome else ""
    # Three digits of the largest, and no fewer decimals than the effect needs to show.
    needed = [decimals_for(max(map(abs, result.outcome_means)) / 10)]
    if result.target.scale.has_units:
        needed.append(decimals_for(result.inference.stderr[0]))
    else:  # a ratio rests on the smallest mean as much
        needed.append(decimals_for(min(map(abs, result.outcome_means))))
    decimals = max(d or 0 for d in needed) if digits is None else digits
    for arm, mean in zip(result.target.arms, result.outcome_means, strict=True):
        name = labels.arm(arm)
        name = f"{treatment} = {name}" if name == str(arm) else name
        if result.facts.outcome_kind == "yes/no":
            text = rounded_limit(100 * mean, 1, 0 if mean < 0.5 else 100) + "%"
        else:
            text = rounded(mean, decimals)
        found[f"Mean outcome{mark}, {name}"] = text
    return found


def _sizes(result: Result, labels: Labels) -> dict[str, str]:
    used = [source for source in result.facts.sources if source.is_borrowed]
    counts: dict[str, list[int]] = {}
    for source in used if result.facts.grouped_by != "row" else ():
        units = labels.units[:1].upper() + labels.units[1:]
        if others := labels.other_units(source):
            counts.setdefault(f"{others.capitalize()} in summaries", [0])[0] += source.participants
        else:
            counts.setdefault(units, []).append(source.participants)
    counts["Decision points"] = [source.rows for source in used]
    return {
        name: f"{own + sum(others):,} ({own:,} + {sum(others):,})" if others else f"{own:,}"
        for name, (own, *others) in counts.items()
    }


def make_table(
    results: Mapping[str, Result],
    rows: Sequence[Row],
    labels: Labels,
    alpha: float,
    digits: int | None,
    layout: str,
    means: bool,
    kind: str,
) -> pd.DataFrame:
    """Return the cells, as text."""
    effects = {title: result.inference.table(alpha) for title, result in results.items()}
    # Each line has a section, so that no label of the user's can take the place of a size.
    lines: dict[tuple[int, str], dict[str, Cells]] = {}
    for row in rows:
        lines[0, row.label] = {
            title: _cells(
                effects[title].loc[name], results[title].target.scale, alpha, digits, kind
            )
            for title, name in row.names.items()
        }
    for title, result in results.items():
        own_means = _means(title, result, labels.of(result), digits) if means else {}
        for section, texts in enumerate([own_means, _sizes(result, labels)], 1):
            for name, text in texts.items():
                lines.setdefault((section, name), {})[title] = (text, "", "")
    order = sorted(lines, key=lambda key: (key[0], key == (2, "Decision points")))
    if layout == "columns":
        cells = [[_in_one_cell(*lines[key].get(t, ("", "", ""))) for t in results] for key in order]
        return pd.DataFrame(
            cells, pd.Index([name for _, name in order], name="term"), list(results)
        )
    places = [(title, key) for title in results for key in order if title in lines[key]]
    index = pd.MultiIndex.from_tuples([(t, name) for t, (_, name) in places], names=["fit", "term"])
    spread = f"{100 * (1 - alpha):g}% interval" if kind == "interval" else "Standard error"
    header = ["Estimate", spread, "p-value"]
    return pd.DataFrame([lines[key][title] for title, key in places], index, header)


def make_caption(results: Mapping[str, Result], labels: Labels) -> str:
    """Name the treatment and the outcome, where the fits agree on them."""
    targets, caption = [result.target for result in results.values()], "Estimated effects"
    roles = {"of": {t.treatment for t in targets}, "on": {t.outcome for t in targets}}
    for word, (name, *others) in roles.items():
        if name and not others:
            caption += f" {word} {labels.column(name)}"
    return f"{caption}."


def _meanings(row: Row, change: str) -> Iterator[str]:
    """Say how to read a row, in sentences that rows of its kind share."""
    own, labels = row.coefficient, row.labels
    if own.transformed or own.outcome:
        yield (
            f"A variable marked “{AS_TRANSFORMED}” has the units and the zero that a pipeline "
            "gave it, not those of the data."
        )
    kinds = [piece.kind for piece in own.pieces if piece.kind != "level"]
    if not own.pieces and not own.held:
        yield f"“{row.label}” is the effect averaged over decision points."
    elif not own.pieces and row.is_spelt_out:
        yield "An intercept at stated values is the effect at those values."
    elif not own.pieces:
        yield f"“{row.label}” is the effect at {row.where}."
    elif own.held and not row.is_spelt_out:
        yield f"“{row.label}” is taken at {row.where}."
    if len(kinds) > 1:
        yield "A product of moderators shows how far one of them modifies the other's row."
    for piece in own.pieces:
        factor = labels.factor(piece)
        if piece.kind == "level" and kinds:
            yield f"A product with a level of {factor} is taken within that level."
        elif piece.kind == "level":
            yield "A level that is set against no other shows the effect at that level."
        elif piece.kind == "contrast":
            yield f"The rows of {factor} follow the contrasts that it names."
        elif piece.kind == "difference" and row.is_spelt_out and not labels.has(piece.text):
            yield f"A level that is set against another shows {change} on going from that other."
        elif piece.kind == "difference":
            reference = labels.level(piece.factor, piece.reference)
            yield f"A level of {factor} shows {change} on going from {reference} to that level."
        elif piece.level or own.curve:
            yield "The rows of a curve, such as a spline, describe it only together."
        else:
            yield f"A numeric moderator shows {change} for each unit more."


def make_note(
    results: Mapping[str, Result],
    rows: Sequence[Row],
    alpha: float,
    layout: str,
    means: bool,
    kind: str,
) -> str:
    """Say how the table is to be read."""

    def under(titles: Sequence[str]) -> str:
        return (
            "" if len(titles) == len(results) else " under " + in_a_list(f"“{t}”" for t in titles)
        )

    level = f"{100 * (1 - alpha):g}% confidence interval"
    holders = "Cells" if layout == "columns" else "Rows"
    parts, tests = {
        "interval": (f", its {level} and its p-value", "Intervals and p-values"),
        "stderr": (", its standard error and its p-value", "P-values"),
        "starred": (f" (standard error), and * if its {level} excludes the null", "Asterisks"),
    }[kind]
    sentences = [f"{holders} give the estimate{parts}."]
    if kind != "interval" and not all(r.target.scale.has_units for r in results.values()):
        sentences.append("A ratio's standard error is by the delta method; its test is of its log.")
    quantities = {t: quantity_words(r.target.scale, r.facts) for t, r in results.items()}
    for quantity in dict.fromkeys(quantities.values()):
        titles = [title for title in results if quantities[title] == quantity]
        sentences.append(f"The effect{under(titles)} is a {quantity}.")
    changes = {result.target.scale.change: None for result in results.values()}
    change = next(iter(changes)) if len(changes) == 1 else "the difference or ratio of the effects"
    against: dict[str, dict[str, str]] = {}
    for row in (row for row in rows if row.reference is not None):
        against.setdefault(row.labels.arm(row.reference), {}).update(row.names)
    sentences += [f"Each arm{under(list(t))} is set against {arm}." for arm, t in against.items()]
    if projected := [title for title in results if results[title].facts.is_projected]:
        sentences.append(
            f"The effect{under(projected)} is a curve, and what follows holds not of the curve but "
            "of its least-squares approximation in the rows' terms."
        )
    sentences += [sentence for row in rows for sentence in _meanings(row, change)]
    borrowing = [t for t, r in results.items() if any(s.is_borrowed for s in r.facts.sources[1:])]
    if bounded := [title for title in borrowing if results[title].facts.is_bounded]:
        sentences.append(f"{tests}{under(bounded)} allow for the worst bias within the bound.")
        if kind != "interval":
            sentences.append("A standard error leaves out that bias, so form no interval from it.")
    if means:
        sentences.append(
            "Mean outcomes are the trial's own, with no adjustment for the controls. They are "
            "weighted for any differences in the probability of treatment, sample weights and "
            "weights for missing outcomes."
        )
    if borrowing:
        sentences.append("Sizes in brackets are the trial's own, plus those borrowed from.")
    return " ".join(dict.fromkeys(sentences))
