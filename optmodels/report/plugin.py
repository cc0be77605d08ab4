"""The attributes by which the library maketables reads a result. It is never imported."""

import pandas as pd

from optmodels.report.columns import Column, columns_of

_NAMES = {"estimate": "b", "std_error": "se", "pvalue": "p", "lower": "ci95l", "upper": "ci95u"}


def _column(source: object) -> Column:
    columns = columns_of(source, False)
    assert columns is not None
    return columns[0]


class Tabulated:
    """Lets ``maketables.ETable`` take a class that has registered with `columns_of`."""

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return _column(self).estimates(0.95).rename(columns=_NAMES).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        column = _column(self)
        return column.outcome or column.model

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(_column(self).absorbed) or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, str | None]:
        column = _column(self)
        return {"vcov_type": column.covariance, "clustervar": "+".join(column.clusters) or None}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [key for key in ("N", "r2", "ll") if self.__maketables_stat__(key) is not None]

    def __maketables_stat__(self, key: str) -> float | None:
        column = _column(self)
        if key in ("r2", "fstat_1st"):
            start = "R²" if key == "r2" else "First-stage F"
            return min(
                (v for k, v in column.measures().items() if k.startswith(start)), default=None
            )
        if key in ("aic", "bic"):
            return getattr(self, key, None)
        clusters = min(column.clusters.values(), default=None)
        return {"N": column.nobs, "ll": column.loglik, "n_clusters": clusters}.get(key)
