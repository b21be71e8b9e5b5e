import io

import joblib
import numpy as np
import pytest

from hotset_store.pickled import unpickling

ARRAYS = [
    np.arange(100_000.0),
    np.asfortranarray(np.arange(6).reshape(2, 3)),
    np.arange(12).reshape(3, 4)[::2, 1:],
    np.array(7.5),
    np.zeros((0, 3)),
    np.array(["a", None, np.ones(1)], object),
    np.array(["Škoda", "VW"]),
    np.arange(3, dtype=">i4"),
    np.array([(1, 2.5)], [("a", "u1"), ("b", "f8")]),
    np.array(["2020-03-01"], "datetime64[D]"),
]


@pytest.mark.parametrize("protocol", [2, 4, 5])
def test_arrays_of_every_kind_load_as_joblib_loads_them(protocol):
    joblib.dump({"arrays": ARRAYS, "after": "x" * 100_000}, file := io.BytesIO(), protocol=protocol)
    ours, _ = unpickling.load(io.BytesIO(file.getvalue()))
    theirs = joblib.load(io.BytesIO(file.getvalue()))
    assert ours["after"] == theirs["after"]
    for found, expected in zip(ours["arrays"], theirs["arrays"], strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)
        assert (found.flags.f_contiguous, found.flags.writeable) == (
            expected.flags.f_contiguous,
            True,
        )


def test_a_file_that_ends_inside_an_array_is_an_error():
    joblib.dump(ARRAYS[0], file := io.BytesIO())
    with pytest.raises(EOFError):
        unpickling.load(io.BytesIO(file.getvalue()[:-100]))
