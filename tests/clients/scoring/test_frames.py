import numpy as np
import pandas as pd
import polars as pl
import pytest

from hotset.scoring.frames import predict_frame
from hotset_core.errors import InvalidArgumentError

ADS = {
    "make": ["vw", "VW", None, "vw"],
    "model": ["golf", "up", None, "golf"],
    "mileage": [1.598, 20.0, None, None],
    "fuel": ["Petrol", None, None, "LPG"],
}
PRICES = pytest.approx([7.598, 20, np.nan, 3], nan_ok=True)


def test_polars(pricer):
    priced = predict_frame(pricer, pl.DataFrame(ADS))
    assert priced["prediction"].to_numpy().tolist() == PRICES
    assert priced["prediction_model"].to_list() == ["vw/golf@3", "vw@3", None, "vw/golf@3"]


@pytest.mark.parametrize(
    "retype",
    [
        lambda frame: frame,
        lambda frame: frame.astype(object),
        lambda frame: frame.astype("category"),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.set_index(["make", "model"]),
        lambda frame: frame.assign(tags=[[1], {}, None, 2], sold=pd.Timestamp("2024-05-01")),
    ],
)
def test_pandas_keeps_its_order_and_index(pricer, retype):
    frame = retype(pd.DataFrame(ADS, index=["z", "a", "a", "m"]))
    priced = predict_frame(pricer, frame)
    assert priced.index.equals(frame.index)
    assert priced["prediction"].tolist() == PRICES
    assert priced["prediction_error"].notna().tolist() == [False, False, True, False]


def test_numbers_and_text_may_share_a_column(pricer):
    frame = pd.DataFrame({"mileage": [1.598, "12 000", "lots", pd.NA], 7: "vw"})
    for way in ({"segment": "vw"}, {"segment_column": "7"}):
        prices = predict_frame(pricer, frame, **way)["prediction"].tolist()
        assert prices == pytest.approx([1.598, 12_000, np.nan, 0], nan_ok=True)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame])
def test_no_rows(pricer, kind):
    priced = predict_frame(pricer, kind(ADS).head(0))
    assert (type(priced), priced.shape) == (kind, (0, 5))


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame])
def test_warnings_and_explanations_by_a_named_release(pricer, kind):
    pricer.releases[2] = 100
    priced = predict_frame(pricer, kind(ADS), release=2, warnings=True, explain=True)
    assert {name: priced[name][3] for name in priced.columns[5:]} == {
        "prediction_warnings": "missing: mileage",
        "prediction_base": 100,
        "contribution_fuel": 3,
        "contribution_mileage": 0,
    }


def test_refusals(pricer):
    with pytest.raises(InvalidArgumentError, match=r"ambiguous.*Convert it to numbers"):
        predict_frame(pricer, pl.DataFrame({"mileage": ["1.234"]}), segment="vw")
    with pytest.raises(InvalidArgumentError, match="not dict"):
        predict_frame(pricer, ADS)
