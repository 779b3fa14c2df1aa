"""Observed distributions of a whole response matrix, with one logp a person."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from pytensor.tensor.sharedvar import TensorSharedVariable

from pmcore._docstrings import completed_by
from pmcore._models.labels import add_dim, attach_dims, check_parameter_dims, labels_of
from pmcore._models.likelihoods.correlated import for_scales
from pmcore._models.likelihoods.structure_of_slopes import place_on_scales
from pmcore._models.likelihoods.variables import JointRV, MarginalRV
from pmcore._ops.arguments import Test, as_tensor, for_persons, known_shape, read_arguments
from pmcore._ops.lock import graph_lock
from pmcore._ops.replacing import Reader, validate_new_values

_NOT_BY_ITEM = ("categories", "scales", "correlation")
_SHARED_DOC = """    a, b : tensor_like
        Slopes and intercepts: one per item, or one for all. The difficulty is ``b / a``. If any
        item has more than two categories, ``b`` is items x thresholds, and an item with fewer
        ignores the rest of its row.
    c, u : tensor_like, optional
        The lower and upper asymptotes of a 3PL or 4PL. A `Family` names its own parameters.
    family, link : optional
        As for `irt_model`. By default a 2PL, or with ``c`` a 3PL, or with ``u`` a 4PL.
    categories : optional
        As for `as_responses`. By default those of ``observed``, or else as many as ``b`` implies.
    weights : array_like, optional
        How many persons each row counts for.
    observed : array_like, Responses or pm.Data, optional
        Persons x items, with NaN for missing: anything that `as_responses` takes. A tensor must
        count the categories from 0, as draws do.
    dims : pair of str, default ("person", "item")
        The two dimensions. Those that the model lacks are added, with the data's labels.
"""


def _support_point(rv: TensorVariable, *_: Any) -> TensorVariable:
    return pt.zeros_like(rv)


def _columns_of(theta: object) -> int | None:
    """Return the number of scales, if abilities are persons x scales."""
    if theta is None or (tensor := as_tensor(theta)).ndim != 2:
        return None
    return None if (size := known_shape(tensor)[1]) == 1 else size


def _attach(
    model: pm.Model, dims: Sequence[str] | None, observed: Any, test: Test, asked: Any
) -> tuple[tuple[str, ...], tuple[Any, Any]]:
    """Tie the responses to the model's dimensions. Return those, and the variable's shape."""
    assert test.y is not None
    shape = known_shape(test.y)
    if asked is not None and known_shape(pt.empty(asked)) != shape:
        raise ValueError(f"shape is {asked}, but the responses have {shape}. Leave it out.")
    is_data = isinstance(observed, TensorSharedVariable) and observed in model.data_vars
    data_dims = model.named_vars_to_dims.get(observed.name) if is_data else None
    if test.responses is not None:
        labels = [test.responses.persons, test.responses.items]
    else:
        pairs = zip(data_dims or (None, None), shape, strict=True)
        labels = [labels_of(model, dim) if dim else pd.RangeIndex(size) for dim, size in pairs]
    dims = attach_dims(model, dims, *labels, resizable=is_data)
    if is_data:
        validate_new_values(observed, Reader(test.pattern))
        # pm.set_data resizes only the dimensions that the data is known to have.
        data_dims = model.named_vars_to_dims[observed.name] = data_dims or dims
    follows_dim = test.responses is not None or (data_dims and data_dims[0] == dims[0])
    return dims, (model.dim_lengths[dims[0]] if follows_dim else test.y.shape[0], shape[1])


class _Responses(pm.Discrete):
    def __init_subclass__(cls) -> None:
        completed_by(_SHARED_DOC)(cls)

    @graph_lock
    def __new__(
        cls,
        name: str,
        *args: Any,
        observed: Any = None,
        dims: Sequence[str] | None = None,
        **kwargs: Any,
    ) -> TensorVariable:
        if kwargs.pop("total_size", None) is not None:
            raise ValueError("total_size is not supported. Give each person a weight instead.")
        model = pm.modelcontext(None)
        people = {key: kwargs.get(key) for key in ("theta", "mu", "sigma", "weights")}
        if kwargs.get("scales") is None and (size := _columns_of(people["theta"])):
            kwargs["scales"] = size
        if observed is not None:
            given = dict(kwargs)
            kind = [given.pop(*pair) for pair in (("family", None), ("link", "logit"))]
            kind.append(given.pop("categories", None))
            test = read_arguments(observed, f"{model.name_for(name)}_data", tuple(kind), given)
            dims, shape = _attach(model, dims, observed, test, given.get("shape"))
            by_item = {key: kwargs[key] for key in test.pattern.parameters}
            check_parameter_dims(model, dims, people, by_item)
            observed, kwargs = test.y, given | {"test": test, "shape": shape}
        elif dims is not None and len(dims) == 2 and all(dim in model.coords for dim in dims):
            by_item = {k: v for k, v in kwargs.items() if k not in (*people, *_NOT_BY_ITEM)}
            check_parameter_dims(model, dims, people, by_item)
        if dims is not None and len(dims) == 2 and model.coords.get(dims[1]) is not None:
            kwargs["_items"] = labels_of(model, dims[1])
        if kwargs.get("scales") is not None and model.coords.get("scale") is not None:
            kwargs["_scales"] = labels_of(model, "scale")
        rv = super().__new__(cls, name, *args, observed=observed, dims=dims, **kwargs)
        if (scales := rv.owner.op.pattern.scales) and "scale" not in model.coords:
            add_dim(model, "scale", pd.Index(scales.names))
        return rv

    @classmethod
    def _from_arguments(
        cls, people: dict[str, Any], kind: tuple[Any, Any, Any], given: dict[str, Any]
    ) -> TensorVariable:
        given = {key: value for key, value in given.items() if value is not None}
        size = pt.as_tensor(given["shape"])[-1] if "shape" in given else None
        items = given.pop("_items", None)
        if "scales" not in given and (n_scales := _columns_of(people.get("theta"))):
            given["scales"] = n_scales
        test = given.pop("test", None) or read_arguments(None, "", kind, given, size)
        shape = (None, None) if test.y is None else known_shape(test.y)
        pattern, correlation = test.pattern, given.pop("correlation", None)
        values = test.values
        if "scales" in given:
            pattern, values = place_on_scales(
                test, given.pop("scales"), items, given.pop("_scales", None)
            )
            checked = for_persons(shape, test.responses, weights=people["weights"])
            checked |= for_scales(pattern, shape, test.responses, people, correlation)
        elif correlation is not None:
            raise TypeError("correlation= is between the scales of MarginalIRT. Give scales= too.")
        else:
            checked = for_persons(shape, test.responses, **people)
        mu = checked["theta"] if "theta" in checked else checked["mu"]
        if unknown := sorted(set(given) - {"shape", "size", "rng", "return_next_rng"}):
            raise TypeError(
                f"{unknown[0]}= is not an option of {cls.__name__}, and these items have only the "
                f"parameters {list(test.pattern.parameters)}."
            )
        parameters = [mu, checked.get("sigma", 1.0), values, checked["weights"], 0]
        described = {"pattern": pattern, "categories": test.categories, "items": items}
        return super().dist(parameters, **described, **given)


class IRT(_Responses):
    r"""Responses of persons whose abilities are parameters.

    By default the answers are right or wrong, with

    .. math:: P(y_{ji} = 1) = c_i + (1 - c_i)\,\mathrm{sigmoid}(a_i \theta_j - b_i)

    The logp has an entry per person, times that person's weight. Draws fill every cell.

    Parameters
    ----------
    name : str
        The variable's name in the model.
    theta : tensor_like
        One ability per person, or persons x scales. ``a`` is then items x scales, unless ``scales``
        is given as for `MarginalIRT`.
    ...

    See Also
    --------
    MarginalIRT : The same responses with the abilities integrated out.
    """

    rv_type = JointRV
    rv_op = JointRV.rv_op
    support_point = _support_point

    @classmethod
    def dist(
        cls,
        *,
        theta: Any,
        a: Any = None,
        b: Any = None,
        c: Any = None,
        weights: Any = None,
        family: Any = None,
        link: Any = "logit",
        categories: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Return the distribution without adding it to a model."""
        people, given = {"theta": theta, "weights": weights}, {"a": a, "b": b, "c": c, **kwargs}
        return cls._from_arguments(people, (family, link, categories), given)


class MarginalIRT(_Responses):
    r"""Responses of persons whose abilities are integrated out.

    .. math:: P(y_j) = \int \prod_i P(y_{ji} \mid \theta)\, N(\theta; \mu_j, \sigma_j)\, d\theta

    The quadrature adapts to each person, so it stays accurate on tests of any length. The logp
    has an entry per person, times that person's weight. Draws fill every cell, for new abilities.

    Parameters
    ----------
    name : str
        The variable's name in the model.
    mu, sigma : tensor_like, default 0 and 1
        Mean and SD of ability: one for all, or one per person for regressions and groups.
        With ``scales``, their last axis has an entry for each scale.
    scales : list, Series, dict or int, optional
        The scale of each item, each scale's items, or the number of scales. They are in the order
        of the model's dimension ``scale``, or if it has none, in sorted order or a categorical's
        own. With a number, or an item on several scales, ``a`` is items x scales.
    correlation : tensor_like
        With ``scales``: their correlation matrix, its upper triangle by rows, one number, or a
        matrix for each person. Where ``a`` is items x scales, it is 0 by default.
    ...

    See Also
    --------
    IRT : The same responses at given abilities.
    """

    rv_type = MarginalRV
    rv_op = MarginalRV.rv_op
    support_point = _support_point

    @classmethod
    def dist(
        cls,
        *,
        a: Any = None,
        b: Any = None,
        c: Any = None,
        mu: Any = 0.0,
        sigma: Any = 1.0,
        weights: Any = None,
        family: Any = None,
        link: Any = "logit",
        categories: Any = None,
        scales: Any = None,
        correlation: Any = None,
        **kwargs: Any,
    ) -> TensorVariable:
        """Return the distribution without adding it to a model."""
        people = {"mu": mu, "sigma": sigma, "weights": weights}
        given = {"a": a, "b": b, "c": c, "scales": scales, "correlation": correlation, **kwargs}
        return cls._from_arguments(people, (family, link, categories), given)
