import json
import struct

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from dynpbdw import errors
from dynpbdw.wire.codecs import from_json, reply_from_msgpack, request_from_msgpack, to_json, to_msgpack


@given(arrays(float, array_shapes(), elements=st.floats(allow_nan=False, allow_infinity=False)))
def test_arrays_keep_every_bit_in_both_encodings(array):
    for view in (array, array.T):
        assert np.array_equal(reply_from_msgpack(to_msgpack({"a": view}))["a"], view)
        assert json.loads(to_json({"a": view}))["a"] == view.tolist()


def test_a_packed_array_is_its_shape_and_little_endian_doubles():
    packed = {"shape": [1, 2], "data": struct.pack("<2d", 1.5, -2)}
    assert msgpack.unpackb(to_msgpack(np.array([[1.5, -2]]))) == packed
    assert request_from_msgpack(to_msgpack({"q": np.array([1, np.nan])})) == {"q": [1, None]}


@pytest.mark.parametrize("number", ["NaN", "Infinity", "-Infinity", "1e999", "9" * 400])
def test_a_number_that_json_lacks_is_named_by_its_key(number):
    with pytest.raises(errors.InvalidMessageError, match=r"values\.q\[1\]: expected a finite number"):
        from_json(f'{{"values": {{"q": [0, {number}]}}}}', errors.InvalidMessageError)


@pytest.mark.parametrize("depth", [20, 2000, 200_000])
def test_deep_nesting_is_too_large(depth):
    with pytest.raises(errors.TooLargeError, match="max_depth"):
        from_json("[" * depth + "]" * depth, errors.InvalidMessageError)
    with pytest.raises(errors.TooLargeError, match="max_depth"):
        request_from_msgpack(b"\x91" * depth + b"\x00")


@pytest.mark.parametrize("shape", [[3], [10**12, 0], [[1]], [-2], [2**63]])
def test_a_packed_array_with_a_wrong_shape_is_invalid(shape):
    with pytest.raises(errors.InvalidMessageError):
        request_from_msgpack(msgpack.packb({"q": {"shape": shape, "data": b""}}))


@pytest.mark.parametrize(
    "message", [[""] * 300_000, [[]] * 300_000, dict.fromkeys(map(str, range(5000))), [[0] * 300] * 300]
)
def test_a_message_of_very_many_items_is_too_large_to_validate(message):
    with pytest.raises(errors.TooLargeError, match="list entries"):
        from_json(json.dumps(message), errors.InvalidMessageError)
    with pytest.raises(errors.TooLargeError, match="list entries"):
        request_from_msgpack(msgpack.packb(message))
