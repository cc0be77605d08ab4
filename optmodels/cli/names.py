"""The models that commands and spec files can name."""

from typing import TypeVar

T = TypeVar("T")

FORMULA_MODELS = ("LinearIV", "Logit", "Probit", "Poisson", "NegativeBinomial")
MODELS = (
    *FORMULA_MODELS,
    *("DynamicPanel", "Moments", "IPW", "IPW.from_panel", "Interval", "Heckman", "Likelihood"),
    *("stack", "MinimumDistance", "pool", "CDM", "Game", "EntryGame", "Production"),
    *("OlleyPakes", "LevinsohnPetrin", "ACF", "Wooldridge", "GNR"),
)


def model_name(given: T) -> str | T:
    """Return the model's own spelling of a name given in any case."""
    return next((name for name in MODELS if name.lower() == str(given).lower()), given)
