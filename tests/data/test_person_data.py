"""Columns that describe the persons come along with the answers."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pmcore

TABLE = pd.DataFrame(
    {
        "id": ["p1", "p2", "p3"],
        "country": ["Côte", "NO", "NO"],
        "q1": [1, 0, 1],
        "school": ["007", "7", "7"],
        "q2": [0, 0, 1],
        "weight": [1.5, 2.0, 1234.25],
    }
)
NAMES = ["country", "school", "weight"]


def check(responses):
    assert list(responses.items) == ["q1", "q2"] and list(responses.persons) == ["p1", "p2", "p3"]
    np.testing.assert_array_equal(responses, TABLE[["q1", "q2"]])
    assert responses.person_data.to_dict("list") == TABLE[NAMES].to_dict("list")
    assert responses.person_data.index.equals(responses.persons)


@pytest.mark.parametrize(
    ("name", "write", "options"),
    [
        ("a.csv", lambda t, p: t.to_csv(p, index=False), {}),
        (
            "a.csv",
            lambda t, p: t.to_csv(p, index=False, sep=";", decimal=",", encoding="utf-16"),
            {},
        ),
        (
            "a.csv",
            lambda t, p: p.write_text(t.to_csv(index=False).replace("p2", ",,,,,\np2"), "utf-8"),
            {},
        ),
        ("a.xlsx", lambda t, p: t.to_excel(p, index=False), {}),
        ("a.parquet", lambda t, p: t.to_parquet(p), {"on_disk": True}),
        (
            "long.csv",
            lambda t, p: t.melt(["id", *NAMES], var_name="item", value_name="response").to_csv(
                p, index=False
            ),
            {},
        ),
    ],
)
def test_files(name, write, options, tmp_path):
    write(TABLE, tmp_path / name)
    check(pmcore.read_responses(tmp_path / name, person_data=NAMES, **options))


def test_frames():
    for table in (TABLE, TABLE.set_index("id"), pl.DataFrame(TABLE.to_dict("list"))):
        check(pmcore.as_responses(table, person_data=NAMES))


def test_a_column_may_also_identify():
    found = pmcore.as_responses(TABLE, person=["country", "id"], person_data=NAMES)
    assert found.persons[1] == "NO_p2" and list(found.person_data) == NAMES


def test_an_ambiguous_comma_is_no_number(tmp_path):
    TABLE.assign(weight=["987", "1,234", "12"]).to_csv(tmp_path / "a.csv", index=False)
    with pytest.raises(TypeError, match="weights must be numbers"):
        pmcore.irt_model(
            pmcore.read_responses(tmp_path / "a.csv", person_data=NAMES), weights="weight"
        )


@pytest.mark.parametrize(
    "weights",
    [["1,250.5", "0.75", "2,000"], ["1.250,5", "0,75", "2.000"], ["1 250,5", "0,75", "2 000"]],
)
def test_marks_between_thousands(weights, tmp_path):
    TABLE.assign(weight=weights).to_csv(tmp_path / "a.csv", index=False)
    found = pmcore.read_responses(tmp_path / "a.csv", person_data=NAMES).person_data
    assert found["weight"].tolist() == [1250.5, 0.75, 2000]


def test_refusals():
    long = TABLE.melt(["id", *NAMES], var_name="item", value_name="response")
    long.loc[4, "country"] = "SE"
    with pytest.raises(ValueError, match="'p2' has both 'NO' and 'SE' as 'country'"):
        pmcore.as_responses(long, person_data=NAMES)
    with pytest.raises(ValueError, match="person_data= needs one column named 'age'"):
        pmcore.as_responses(TABLE, person_data=["age"])
    with pytest.raises(ValueError, match="person_data= does not apply to an array"):
        pmcore.as_responses(np.eye(2), person_data=[0])
