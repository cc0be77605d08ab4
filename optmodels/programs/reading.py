"""What `Program` accepts: a model, its parameters, its weights and their clusters."""

import pandas as pd
import pyomo.core as pyo
from pyomo.core.base.var import VarData

from optmodels.base.errors import DataError, SpecificationError, listing
from optmodels.sample.mask import select_rows
from optmodels.sample.sample import Sample
from optmodels_solvers.arrays import Component, PyomoModel
from optmodels_solvers.components import require_known_components


def require_model(model: object) -> None:
    """Refuse all but a smooth program with its data in it."""
    if not (isinstance(model, pyo.Model) and model.is_constructed()):
        raise SpecificationError(
            f"Program takes a ConcreteModel, not {type(model).__name__}. Of an AbstractModel, give "
            "what create_instance returns."
        )
    require_known_components(model)
    count = len(list(model.component_data_objects(pyo.Objective, active=True)))
    if count != 1:
        raise SpecificationError(f"The model has {count} active objectives; it needs exactly one.")


def require_own(model: PyomoModel, component: Component) -> None:
    """Refuse a component of another model."""
    if component.model() is not model:
        raise SpecificationError(f"{component.name} belongs to another model.")


def read_params(model: PyomoModel, params: object) -> list[Component]:
    """Return the single variables of ``params=``."""
    entries: list[Component] = []
    for each in params if isinstance(params, list | tuple) else [params]:
        if not isinstance(each, pyo.Var | VarData):
            raise SpecificationError(
                f"params= takes a Var of the model or a list of them, not {type(each).__name__}."
            )
        entries += each.values() if each.is_indexed() else [each]
    for entry in entries:  # a Reference to them may belong to no model
        require_own(model, entry)
    names = pd.Index([entry.name for entry in entries])
    if names.empty:
        raise SpecificationError("params= has no variable in it.")
    if names.has_duplicates:
        raise SpecificationError(f"params= has {listing(names[names.duplicated()])} twice.")
    return entries


def require_weights(model: PyomoModel, weights: Component) -> None:
    """Refuse all but an indexed, mutable Param of the model."""
    if not (isinstance(weights, pyo.Param) and weights.is_indexed()):
        raise SpecificationError(
            "weights= takes a mutable Param with an entry for each unit, such as "
            "pyo.Param(units, initialize=1.0, mutable=True)."
        )
    require_own(model, weights)
    if not weights.mutable:
        raise SpecificationError(
            f"The weights {weights.name} must be mutable: Pyomo has put plain numbers in their "
            "place. Declare them with mutable=True."
        )


def read_units(weights: Component, cluster: object) -> Sample:
    """Return the sample whose rows are the labels of the weights, which must be ones."""
    index = weights.index_set()
    labels = list(index if index.isfinite() else weights.sparse_keys())
    others = [label for label in labels if pyo.value(weights[label], exception=False) != 1]
    if others:
        raise SpecificationError(
            f"The weights {weights.name} must be ones, but are not at {listing(others)}. Multiply "
            "by sampling weights separately."
        )
    if len(labels) < 2:
        raise SpecificationError(f"The weights {weights.name} must range over two units or more.")
    if cluster is None:
        return Sample(pd.Index(labels))
    if not (isinstance(cluster, pd.Series) and cluster.index.is_unique):
        raise SpecificationError("cluster= takes a Series with each label of the weights once.")
    clusters = cluster.reindex(pd.Index(labels))
    if clusters.isna().any():
        raise DataError(f"cluster= has no value for {listing(clusters.index[clusters.isna()])}.")
    name = "cluster" if cluster.name is None else str(cluster.name)
    return select_rows(clusters.to_frame(name), [], cluster=name)[1]
