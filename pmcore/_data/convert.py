"""Turn whatever holds a user's responses into Responses."""

from collections.abc import Hashable, Sequence

from pmcore._data.assemble import assemble
from pmcore._data.coding.declare import Categories, Codes
from pmcore._data.layout.containers import lay_out
from pmcore._data.layout.options import Options
from pmcore._data.responses import Responses
from pmcore._data.storage.pairs import Absent, Duplicates


def as_responses(
    data: object,
    *,
    person: Hashable | list[Hashable] | None = None,
    item: Hashable | None = None,
    response: Hashable | None = None,
    columns: Sequence[Hashable] | None = None,
    missing: Codes = None,
    key: Codes = None,
    duplicates: Duplicates = "error",
    absent: Absent | None = None,
    categories: Categories = None,
    person_data: Sequence[Hashable] | None = None,
) -> Responses:
    """Validate and label answers, right/wrong or ordered.

    The model builders do this themselves, so call it only to pass options or to convert once.
    1 or True is right, and 0 or False is wrong. So is -1, in data that holds no 0. NaN, None,
    masked cells and, in uint8 data, 255 are missing. Labels and their order are kept.

    Parameters
    ----------
    data : array-like, DataFrame, DataArray or sparse matrix
        One row per person and one column per item, or a long pandas or polars table with one row an
        answer. A C-ordered uint8 or bool array is not copied, so do not change it afterwards.
        Memory maps, Zarr arrays and Dask arrays stay where they are, and are checked as they are
        read. A Series or dict by item is one person, and a list of them several.
    person : hashable or list, optional
        The column of person labels, or several that together identify a person. By default, one
        with a name such as ``"person"`` or ``"id"``, or a first column that can only be ids.
    item, response : hashable, optional
        The other two columns of a long table, if not named ``"item"`` and ``"response"`` or
        ``"resp"``. Further columns are not read.
    columns : sequence, optional
        The item columns of a wide table, if it also has others.
    missing : scalar, sequence or mapping, optional
        Codes that mean no answer, such as ``[8, 9, -99]``, or a mapping of them by item label.
        They are never guessed.
    key : scalar, sequence or mapping, optional
        The correct choice: one for all items, one for each in order, or a mapping from item
        label. An item may have a list of them. Every other value that is not missing is then
        wrong. With `categories`, items may be left without a key.
    duplicates : {"error", "first", "last", "any", "all"}, default "error"
        Which answer counts when a person-item pair is repeated. ``"any"`` is right if any answer
        is right, and ``"all"`` if all are: they keep the highest and the lowest.
    absent : {"missing", "wrong"}, optional
        What a pair means that a long table or sparse matrix does not list. By default it is
        missing, but a sparse matrix that stores no zeros is refused until this is given.
        ``"wrong"`` is a score of 0, or the lowest of the listed categories.
    categories : "infer", int, sequence or mapping, optional
        Read ordered answers. ``"infer"`` takes whole numbers that run without a gap from 0 or from
        1, and ordered categoricals in their own order. A number is how many categories there are,
        coded from 0 or from 1. A sequence lists the codes or labels, lowest first. A mapping gives
        any of these by item label; its other items are right/wrong, or follow the entry ``...``.
    person_data : sequence, optional
        Columns of a table that describe the persons, such as their country, school and weight.
        They are kept in `Responses.person_data`, and `irt_model` takes them by name.

    Returns
    -------
    Responses
        The labelled matrix. If `data` is one already, it is returned as it is.

    Raises
    ------
    ValueError
        For any other value, naming it with its person and item.

    See Also
    --------
    read_responses : The same for files.

    Examples
    --------
    >>> as_responses([["A", "C"], ["B", "-"]], key=["A", "B"], missing="-").to_pandas()
         0    1
    0  1.0  0.0
    1  0.0  NaN
    """
    options = Options(
        person=person,
        item=item,
        response=response,
        columns=columns,
        missing=missing,
        key=key,
        duplicates=duplicates,
        absent=absent,
        categories=categories,
        person_data=person_data,
    )
    if not isinstance(data, Responses):
        return assemble(lay_out(data, options), options)
    for name in options.given():
        if not (name == "categories" and isinstance(categories, str) and categories == "infer"):
            raise ValueError(
                f"{name}= does not apply to Responses, which are already scored. Pass it when "
                "they are made."
            )
    return data
