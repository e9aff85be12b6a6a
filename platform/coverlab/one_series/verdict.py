"""What an identification comes to, in plain words."""

import textwrap

import numpy as np
import pandas as pd

from coverlab.one_series import cross_correlations
from coverlab_workers.errors import listed
from coverlab_workers.methods.box_jenkins import BoxJenkins
from coverlab_workers.models.arima import ArimaFit


def orders_name(order: tuple[int, ...], seasonal_order: tuple[int, ...], constant: bool, period: int) -> str:
    seasonal = "({},{},{})[{}]".format(*seasonal_order, period) if any(seasonal_order) else ""
    term = " with drift" if order[1] + seasonal_order[1] else " with mean"
    return "ARIMA({},{},{})".format(*order) + seasonal + (term if constant else "")


def model_name(method: BoxJenkins) -> str:
    assert method.order
    assert method.seasonal_order
    scale = {"none": "", "log": ", on the log scale", "box-cox": f", on the Box-Cox scale of power {method.power}"}
    name = orders_name(method.order, method.seasonal_order, bool(method.constant), method._period)
    return name + scale[method.transform]


def write(method: BoxJenkins, fit: ArimaFit, tables: dict[str, pd.DataFrame]) -> str:
    tests, models = tables["tests"], tables["models"]

    def failed(*starts: str) -> pd.DataFrame:
        return tests[tests["test"].str.startswith(starts) & (tests["result"] == "fails")]

    lines = [f"The candidate is {model_name(method)}."]
    if (behind := models["behind"][models["used"]].iloc[0]) > 2:
        lines.append(f"{models['model'][0]} fits better, by {behind:.1f} in AICc.")
    elif rivals := int((models["behind"] < 2).sum()) - 1:
        lines.append(f"{rivals} other model{'s fit' if rivals > 1 else ' fits'} about as well.")
    if not fit.converged:
        lines.append("Its estimates did not converge: try lower orders.")
    lines += _remarks_on_estimates(fit, tables["estimates"])

    pattern, shape = not failed("Ljung", "cumul").empty, failed("skew", "excess")["test"].tolist()
    lines.append(f"Its residuals {'still hold a pattern that it misses' if pattern else 'show no clear pattern'}.")
    if terms := [name.rpartition(" ")[2] for name in failed("one more")["test"]]:
        lines.append(f"It would gain from the term {' or '.join(terms)}.")
    if shape:
        lines.append(f"They are not normal, by their {' and '.join(shape)}.")
    uneven = [name.rpartition(" ")[2] for name in failed("spread")["test"]]
    for by in uneven:
        sd = tables["spread"].query("by == @by").set_index("group")["sd"]
        lines.append(
            f"Their spread changes with {by}: from {sd.min():.3g} ({sd.idxmin()}) to {sd.max():.3g} ({sd.idxmax()})."
        )
    if doubtful := tests["test"][tests["result"] == "doubtful"].tolist():
        lines.append(f"These tests are borderline, which often happens by chance: {'; '.join(doubtful)}.")

    if pattern or "time" in uneven:
        advice = "Do not rely on its limits. Try other orders or a shorter stretch, or use the method auto."
    elif shape or uneven:
        cures = (["the method arima-bootstrap"] if shape else []) + (['spread = "seasonal"'] if uneven else [])
        advice = f"Its point forecasts are usable, but its Gaussian limits are not. Use {' with '.join(cures)}."
    else:
        advice = "The model is adequate."
        advice += (
            " On so few values its Gaussian limits will be somewhat too narrow." if fit.differences.size < 100 else ""
        )
    paragraphs = " ".join(lines), advice, " ".join(cross_correlations.remarks(tables["cross_correlations"]))
    return "\n".join(textwrap.fill(each, 100) for each in paragraphs if each)


def _remarks_on_estimates(fit: ArimaFit, estimates: pd.DataFrame) -> list[str]:
    lines, terms = [], estimates["term"].tolist()
    for name, times, what in (("ma", fit.differencing.d, "trend"), ("sma", fit.differencing.seasonal_d, "season")):
        if times and 1 + fit.factors[name].sum() < 0.06:
            lines.append(
                f"Its {name} terms nearly undo the differencing, so the {what} may be fixed: try the method regression."
            )
    if estimates["se"].isna().any():
        return [*lines, "The likelihood has no clear peak, so the estimates have no standard errors."]
    # Lower terms of a factor may be small while a higher one matters.
    highest = [f"{name}{weights.size}" for name, weights in fit.factors.items()]
    if weak := [row.term for row in estimates.itertuples() if row.term in highest and abs(row.z) < 1.96]:
        lines.append(f"It could do without {listed(weak, 4)}.")
    if (related := np.argwhere(np.triu(np.abs(estimates.filter(like="r_").to_numpy(float)), 1) > 0.9)).size:
        lines.append("The estimates of {} and {} can hardly be told apart.".format(*(terms[j] for j in related[0])))
    return lines
