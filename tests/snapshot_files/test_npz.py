import io
import tracemalloc
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dynpbdw import errors
from dynpbdw.snapshot_files.npz import read_snapshots

T, U = np.arange(3.0), np.arange(30.0).reshape(3, 2, 5)


def npz(save=np.savez, **arrays):
    file = io.BytesIO()
    save(file, **arrays)
    return file.getvalue()


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("u", [U, U.astype("f4"), U.astype(">f8"), U.astype("i2"), np.asfortranarray(U)])
def test_arrays_as_people_save_them_read_alike(save, u):
    snapshots = read_snapshots(npz(save, t=[0, 1, 2], u=u, v=-U, parameters=[5, 6]))
    assert snapshots.fields == ("u", "v")
    assert np.array_equal(snapshots.values, np.stack([U, -U], -1))
    assert snapshots.parameters.tolist() == [[5], [6]]


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"u": U}, "array 't'"),
        ({"t": T}, "no field"),
        ({"t": T[::-1], "u": U}, "strictly increasing"),
        ({"t": T, "u": U, "x": np.arange(5)}, "'x' has shape"),
        ({"t": T, "u": U[:2]}, "3 times"),
        ({"t": T, "u": U * 1j}, "real and imaginary parts"),
        ({"t": T, "u": U * np.nan}, "NaN"),
        ({"t": T, "u": U.astype(object)}, "real numbers"),
        ({"t": T, "u": U, "parameters": np.ones((3, 1))}, "2 samples"),
    ],
)
def test_a_wrong_layout_names_the_array_and_the_cure(arrays, message):
    with pytest.raises(errors.InvalidSpecError, match=message):
        read_snapshots(npz(**arrays))


def test_sizes_are_checked_before_anything_is_unpacked():
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive, archive.open("u.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "|i1", "fortran_order": False, "shape": (10**4,) * 3}
        )
    squeezed = npz(np.savez_compressed, t=T, u=np.zeros((3, 100, 10_000)))
    tracemalloc.start()
    for content in (file.getvalue(), squeezed):
        with pytest.raises(errors.TooLargeError, match="max_snapshot_bytes=1000000"):
            read_snapshots(content, 1e6)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


@given(
    st.sampled_from([np.savez, np.savez_compressed]),
    st.integers(0, 10**4),
    st.integers(0, 255),
    st.booleans(),
)
def test_a_damaged_file_is_refused_or_read_right(save, where, byte, cut):
    content = bytearray(npz(save, t=T, u=U))
    content[where % len(content)] = byte
    try:
        values = read_snapshots(bytes(content[: where % len(content)] if cut else content), 1e6).values
    except (errors.InvalidSpecError, errors.TooLargeError):
        return
    assert np.array_equal(values[..., 0], U)
