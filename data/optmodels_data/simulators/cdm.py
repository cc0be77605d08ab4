"""Research, innovation and productivity, after Crépon, Duguet and Mairesse (1998)."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from optmodels_solvers.arrays import Floats
from optmodels_solvers.errors import SpecificationError

_EQUATIONS = ("rd", "k", "patents", "q_patents", "sales_class", "q_sales")
_NO = np.nan
# The paper's Tables 2 and 3. "latent" is the previous equation's latent variable.
_BASIC = {
    "latent": (_NO, _NO, 0.881, 0.130, 0.431, 0.104),
    "l": (0.398, -0.001, -0.021, -0.017, -0.033, 0.011),
    "s": (0.221, 0.365, _NO, _NO, _NO, _NO),
    "d": (0.294, 0.300, _NO, _NO, _NO, _NO),
    "c": (_NO, _NO, _NO, 0.206, _NO, 0.212),
}
_EXTENDED = {
    "latent": (_NO, _NO, 1.078, 0.089, 0.304, 0.065),
    "l": (0.387, -0.043, -0.066, -0.014, -0.002, 0.007),
    "s": (0.221, 0.356, _NO, _NO, _NO, _NO),
    "d": (0.302, 0.333, _NO, _NO, _NO, _NO),
    "c": (_NO, _NO, _NO, 0.194, _NO, 0.198),
    "engineers": (_NO, _NO, _NO, 1.614, _NO, 1.649),
    "administrators": (_NO, _NO, _NO, 1.744, _NO, 1.765),
    "C(demand)[T.1]": (0.261, 0.377, -0.071, _NO, -0.040, _NO),
    "C(demand)[T.2]": (0.191, 0.342, -0.068, _NO, 0.164, _NO),
    "C(demand)[T.3]": (0.343, 0.412, 0.074, _NO, 0.399, _NO),
    "C(technology)[T.1]": (0.173, 0.173, -0.237, _NO, 0.229, _NO),
    "C(technology)[T.2]": (0.322, 0.604, -0.540, _NO, 0.268, _NO),
    "C(technology)[T.3]": (0.444, 0.907, -0.483, _NO, 0.333, _NO),
}
# The mean industry effects, which give the shares and medians of the paper's Table 1.
_LEVELS = {
    False: (-2.99, 3.90, -10.50, 5.44, -3.78, 4.56),
    True: (-3.48, 3.24, -10.82, 5.09, -3.97, 4.45),
}
_SPREADS = (0.35, 0.5, 0.3, 0.1, 0.15, 0.1)
_RHO, _SIGMA = 0.7, 1.3
_CUTOFFS = np.log([0.1, 0.3, 0.7])


def simulate(
    rng: np.random.Generator,
    n: int = 4164,
    *,
    industries: int = 18,
    extended: bool = False,
    kind: str = "count",
) -> pd.DataFrame:
    """Draw firms from both versions of the model: with patents, and with innovative sales.

    The industry effects and the disturbances of the last two equations are not from the paper.
    ``l``, ``s``, ``d`` and ``c`` are the logs of employment, market share, equivalent activities
    and capital per employee. ``industry``, ``demand`` and ``technology`` are categories, the last
    two from 0 (no influence) to 3 (strong). ``engineers`` and ``administrators`` are shares of
    employment. ``rd`` is 1 if the firm does research, and ``k`` its log research capital per
    employee. Innovation and log productivity are ``patents`` and ``q_patents``, or ``sales_class``
    (cut at 10%, 30% and 70%) and ``q_sales``.

    Parameters
    ----------
    industries : int
        Their number. They are equally likely.
    extended : bool
        Use the coefficients of the paper's Table 3, with demand pull, technology push and skills,
        in place of those of Table 2.
    kind : {"count", "interval"}
        The version that ``attrs["truth"]`` and ``attrs["model"]`` describe. The latter holds the
        arguments of ``CDM``.
    """
    if kind not in ("count", "interval"):
        raise SpecificationError(f"kind= must be 'count' or 'interval', not {kind!r}.")
    if not (isinstance(industries, int | np.integer) and industries >= 1):
        raise SpecificationError(f"industries= must be a positive number, not {industries!r}.")
    frame = _firms(rng, n, industries)
    terms = {name: frame[name].to_numpy() for name in frame.columns}
    for name in ("demand", "technology"):
        terms |= {f"C({name})[T.{level}]": terms[name] == level for level in (1, 2, 3)}
    terms |= {f"C(industry)[{j}]": terms["industry"] == j for j in range(1, industries + 1)}
    slopes = _coefficients(industries, extended)

    def index(equation: str, latent: Floats | float = 0.0) -> Floats:
        values = terms | {"latent": latent}
        return np.asarray(sum(b * values[term] for term, b in slopes[equation].items()))

    # Each disturbance leans on the one before it, so that research and innovation are endogenous.
    e = rng.standard_normal((7, n))
    u1 = _SIGMA * e[1]
    performs = index("rd") + _RHO * e[1] + np.sqrt(1 - _RHO**2) * e[0] > 0
    research = index("k") + u1
    u2 = -0.35 * u1 + 0.7 * e[2]
    log_rate = index("patents", research) + u2
    log_share = index("sales_class", research) - 0.2 * u1 + 1.05 * e[3]
    frame = frame.assign(
        rd=performs.astype(int),
        k=np.where(performs, research, np.nan),
        patents=rng.poisson(np.exp(terms["l"] + log_rate)),
        q_patents=index("q_patents", log_rate) - 0.05 * e[2] + 0.31 * e[4],
        sales_class=1 + np.searchsorted(_CUTOFFS, log_share),
        q_sales=index("q_sales", log_share) - 0.05 * e[3] + 0.31 * e[5],
    )

    innovation, productivity = _EQUATIONS[2:4] if kind == "count" else _EQUATIONS[4:]
    truth = {"innovation": dict(slopes[innovation]), "productivity": dict(slopes[productivity])}
    if kind == "count":
        # The count's reduced form has the log of the mean of exp(v2) in its industry effects.
        excess = (((slopes["patents"]["latent"] - 0.35) * _SIGMA) ** 2 + 0.7**2) / 2
        for term in (term for term in terms if term.startswith("C(industry)")):
            truth["innovation"][term] += excess
            truth["productivity"][term] -= slopes["q_patents"]["latent"] * excess
    latents = {"innovation": "research", "productivity": "innovation"}
    frame.attrs["truth"] = {
        f"{equation}.{latents[equation] if term == 'latent' else term}": float(value)
        for equation, values in truth.items()
        for term, value in values.items()
    }
    outcomes = {"selection": "rd", "research": "k"}
    outcomes |= {"innovation": innovation, "productivity": productivity}
    frame.attrs["model"] = {
        **{role: _formula(outcome, slopes[outcome]) for role, outcome in outcomes.items()},
        "kind": kind,
        **({"offset": "l"} if kind == "count" else {"cutoffs": _CUTOFFS.tolist()}),
    }
    return frame


def _firms(rng: np.random.Generator, n: int, industries: int) -> pd.DataFrame:
    """Draw the exogenous variables, with about the quartiles of the paper's Table 1."""
    size = np.log(20) + rng.gamma(2.0, 0.85, n)
    above = size - 4.7
    diversified = rng.uniform(size=n) < 1 / (1 + np.exp(0.9 - 0.4 * above))
    columns = {
        "firm": np.arange(1, n + 1),
        "industry": rng.integers(1, industries + 1, n),
        "l": size,
        "s": np.minimum(-0.95 + 0.75 * above + rng.normal(0, 1.5, n), np.log(100)),
        "d": np.where(diversified, rng.gamma(2.0, 0.26, n), 0.0),
        "c": 5.34 + 0.14 * above + rng.normal(0, 0.75, n),
        "engineers": (rng.uniform(size=n) < 0.79) * rng.beta(1.8, 36, n),
        "administrators": (rng.uniform(size=n) < 0.72) * rng.beta(1.7, 42, n),
        "demand": rng.choice(4, n, p=[0.07, 0.08, 0.27, 0.58]),
        "technology": rng.choice(4, n, p=[0.2, 0.2, 0.35, 0.25]),
    }
    return pd.DataFrame(columns)


def _coefficients(industries: int, extended: bool) -> dict[str, dict[str, float]]:
    table = _EXTENDED if extended else _BASIC
    # The industry effects do not depend on the seed, so that all samples have one truth.
    angles = 2 * np.pi * (np.arange(industries) + 0.25) / industries
    coefficients = {}
    for j, equation in enumerate(_EQUATIONS):
        waves = np.sin(angles + 0.4 * j)
        effects = _LEVELS[bool(extended)][j] + _SPREADS[j] * (waves - waves.mean())
        own = {term: line[j] for term, line in table.items() if not np.isnan(line[j])}
        coefficients[equation] = own | {f"C(industry)[{i}]": b for i, b in enumerate(effects, 1)}
    return coefficients


def _formula(outcome: str, coefficients: Mapping[str, float]) -> str:
    terms = dict.fromkeys(term.split("[")[0] for term in coefficients if term != "latent")
    # Without an intercept, it is the first categorical term that gets all its dummies.
    ordered = sorted(terms, key=lambda term: (term.startswith("C("), term != "C(industry)"))
    return f"{outcome} ~ 0 + {' + '.join(ordered)}"
