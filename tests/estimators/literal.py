"""The estimators written as the formulas read: a loop over units, and a fresh fit for everything."""

import numpy as np
import pandas as pd


def sample(frame, x, factors, min_periods, first=-np.inf, last=np.inf):
    rows = (
        frame[frame["t"].between(first, last)].dropna(subset=["y", *x, *factors]).sort_values(["fund", "t"])
    )
    return rows[rows.groupby("fund")["y"].transform("size") >= min_periods]


def own_design(rows, factors):
    return np.column_stack([np.ones(len(rows)), rows[factors]])


def dummy_design(rows, x, factors):
    """The regressors, then an intercept and each factor for each unit."""
    dummies = pd.get_dummies(rows["fund"], dtype=float).to_numpy()
    return np.column_stack(
        [rows[x], (dummies[:, :, None] * own_design(rows, factors)[:, None, :]).reshape(len(rows), -1)]
    )


def one_step(rows, x, factors, weights=None):
    """All coefficients of the dummy-variable regression, with each unit's rows weighted."""
    root = np.ones(len(rows)) if weights is None else np.sqrt(weights[rows["fund"]])
    return np.linalg.lstsq(dummy_design(rows, x, factors) * root[:, None], rows["y"] * root, rcond=None)[0]


def two_step(rows, x, factors):
    """The slopes, their Stock-Watson covariance, and each unit's influence on them."""
    parts = {}
    for fund, own in rows.groupby("fund"):
        loadings = np.linalg.lstsq(own_design(own, factors), own["y"], rcond=None)[0][1:]
        adjusted = own["y"].to_numpy() - own[factors].to_numpy() @ loadings
        parts[fund] = ((own[x] - own[x].mean()).to_numpy(), adjusted - adjusted.mean())
    bread = np.linalg.inv(sum(a.T @ a for a, _ in parts.values()))
    slopes = bread @ sum(a.T @ b for a, b in parts.values())
    middle, influence = 0, {}
    for fund, (a, b) in parts.items():
        u, t = b - a @ slopes, len(b)
        influence[fund] = bread @ a.T @ u
        if t == 2:
            middle += np.outer(a.T @ u, a.T @ u)
            continue
        white = (a.T * u**2) @ a * len(rows) / (len(rows) - len(parts) - len(x))
        bias = t * (a.T @ a / t) * (u @ u / (t - 1))
        middle += (t - 1) / (t - 2) * (white - bias / (t - 1))
    return slopes, bread @ middle @ bread, influence


def recursive_rows(rows, x, factors):
    """Prediction errors from each unit's later rows, with the instruments."""
    records = []
    for fund, own in rows.groupby("fund"):
        design, values = own_design(own, factors), own[[*x, "y"]].to_numpy()
        for t in range(len(own) - 1):
            later = design[t + 1 :]
            if np.linalg.matrix_rank(design[t:]) > np.linalg.matrix_rank(later):
                continue
            weights = design[t] @ np.linalg.pinv(later)
            error = (values[t] - weights @ values[t + 1 :]) / np.sqrt(1 + weights @ weights)
            level = values[t, :-1]
            records.append(
                [fund, own["t"].iloc[t], *error, *level, *(level - values[: t + 1, :-1].mean(axis=0))]
            )
    return pd.DataFrame(records, columns=["fund", "t", *x, "y", *(f"z{j}" for j in range(2 * len(x)))])


def recursive_iv(rows, x, factors):
    """The slopes, and each unit's influence on them."""
    slopes, by_row = instrumented(recursive_rows(rows, x, factors), x)
    by_unit = by_row.groupby("fund").sum()
    return slopes, dict(zip(by_unit.index, by_unit.to_numpy(), strict=True))


def instrumented(table, x):
    """The slopes from transformed rows, and each row's influence on them."""
    slopes, weights, residuals = _two_stages(table, x)
    return slopes, pd.DataFrame(weights * residuals[:, None], pd.MultiIndex.from_frame(table[["fund", "t"]]))


def _two_stages(table, x):
    centred = table.drop(columns=["fund", "t"]) - table.drop(columns="fund").groupby("t").transform("mean")
    z = centred.filter(regex=r"^z\d").to_numpy()
    fitted = z @ np.linalg.lstsq(z, centred[x], rcond=None)[0]
    bread = np.linalg.inv(fitted.T @ table[x].to_numpy())
    slopes = bread @ fitted.T @ table["y"].to_numpy()
    return slopes, fitted @ bread.T, (centred["y"] - centred[x] @ slopes).to_numpy()


def by_shock(rows, x, factors):
    """The IV estimator's influence by the period of the shock: weights and residuals are taken back to the rows."""
    table, parts = recursive_rows(rows, x, factors), []
    _, weights, residuals = _two_stages(table, x)
    for fund, own in rows.groupby("fund"):
        design, kept = own_design(own, factors), (table["fund"] == fund).to_numpy()
        transform = np.eye(kept.sum(), len(own))
        for t, row in enumerate(transform):
            row[t + 1 :] = -design[t] @ np.linalg.pinv(design[t + 1 :])
            row /= np.linalg.norm(row)
        parts.append(
            pd.DataFrame(transform.T @ weights[kept] * (residuals[kept] @ transform)[:, None], own["t"])
        )
    return pd.concat(parts).groupby("t").sum()


def influences(estimator, rows, x, factors):
    """Each row's influence on the slopes, and each unit's."""
    if estimator == "recursive_iv":
        by_row = instrumented(recursive_rows(rows, x, factors), x)[1]
        return by_row, by_row.groupby("fund").sum()
    effects, values = dummy_design(rows, [], factors), rows[[*x, "y"]].to_numpy()
    net = values - effects @ np.linalg.lstsq(effects, values, rcond=None)[0]
    residuals = net[:, -1] - net[:, :-1] @ one_step(rows, x, factors)[: len(x)]
    centred = (rows[x] - rows.groupby("fund")[x].transform("mean")).to_numpy()
    design = net[:, :-1] if estimator == "one_step" else centred
    scores = net[:, :-1] * residuals[:, None] @ np.linalg.inv(design.T @ design)
    by_row = pd.DataFrame(scores, pd.MultiIndex.from_frame(rows[["fund", "t"]]))
    if estimator == "one_step":
        return by_row, by_row.groupby("fund").sum()
    return by_row, pd.DataFrame(two_step(rows, x, factors)[2]).T


def survival_rows(rows, x, factors, min_periods):
    """`recursive_rows` as weighted sums of the changes in each error as later rows arrive.

    A row's `chance` is that of the unit's outliving it, and `usual` is that by the regressors alone.
    """
    table, largest = recursive_rows(rows, x, factors).set_index(["fund", "t"]), {}
    table[[*x, "y"]] = 0.0
    for fund, own in rows.groupby("fund"):
        design, values = own_design(own, factors), own[[*x, "y"]].to_numpy()
        for t, (period, usual) in enumerate(zip(own["t"], own["usual"], strict=True)):
            before, total = 0.0, 0.0
            for s in range(max(t, min_periods - 1), len(own)):
                weight = usual ** (s - t) / own["chance"].to_numpy()[t:s].prod()
                largest[fund] = max(largest.get(fund, 0), weight)
                if s - t >= design.shape[1]:
                    later = design[t] @ np.linalg.pinv(design[t + 1 : s + 1])
                    error = (values[t] - later @ values[t + 1 : s + 1]) / np.sqrt(1 + later @ later)
                    before, total = error, total + weight * (error - before)
            if (fund, period) in table.index:
                table.loc[(fund, period), [*x, "y"]] = total
    return table.reset_index(), largest
