import struct

import numpy as np
import pytest

from hotset_server.open_inference.tensors import tensor

TYPES = {"FP16": np.float16, "FP32": np.float32}


def read(datatype, data, count):
    """The numbers as one row and as one column, which must agree."""
    row = tensor("x", datatype, [1, count], data, "").row()
    (column,) = tensor("x", datatype, [count], data, "").columns()
    np.testing.assert_array_equal(row, column)
    return row


@pytest.mark.parametrize(("datatype", "exponents"), [("FP16", (-4, 4.8)), ("FP32", (-12, 20))])
def test_narrow_floats_are_the_decimals_that_numpy_prints(datatype, exponents):
    random = np.random.default_rng(0)
    numbers = 10 ** random.uniform(*exponents, 2000) * random.choice([-1, 1], 2000)
    numbers = np.append(numbers, numbers.round(2)).astype(TYPES[datatype])
    printed = [float(str(number)) for number in numbers]
    assert read(datatype, numbers.tobytes(), 4000) == printed
    assert read(datatype, numbers.tolist(), 4000) == printed


@pytest.mark.parametrize("datatype", TYPES)
def test_extremes_still_round_to_what_was_sent(datatype):
    limits = np.finfo(kind := TYPES[datatype])
    numbers = np.array([0, np.inf, np.nan, limits.max, limits.min, limits.smallest_subnormal], kind)
    for got in (
        tensor("x", datatype, [1, 6], numbers.tobytes(), "").row(),
        tensor("x", datatype, [6], numbers.tobytes(), "").columns()[0],
    ):
        np.testing.assert_array_equal(np.array(got, kind), numbers)


def test_numbers_that_were_never_narrowed_are_left_as_written():
    written = [0.123456789012, 1e300, 16_777_217.0]
    assert read("FP32", written, 3) == written
    assert read("FP64", struct.pack("<d", np.float32(1.6)), 1) == [1.600000023841858]
