import io
import tracemalloc
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dynpbdw import errors
from dynpbdw.basis.snapshots import Snapshots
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


SEA = np.random.default_rng(0).normal(size=(3, 4, 5, 4))
LAND = np.arange(20).reshape(5, 4) % 7 == 0


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize("fill", [np.nan, 1e37, 9.969209968386869e36, 1e20, -1e34])
def test_nodes_that_are_missing_throughout_are_land(fill, dtype):
    sea = SEA.astype(dtype)
    snapshots = read_snapshots(npz(t=T, h=np.where(LAND, fill, sea).astype(dtype), u=sea))
    assert np.array_equal(snapshots.land, LAND)
    assert np.array_equal(snapshots.values, np.stack([np.where(LAND, 0, sea)] * 2, -1))


@pytest.mark.parametrize(
    ("value", "message"), [(np.nan, r"'h' holds NaN.*\[2, 1\]"), (1e37, r"\[2, 1\]"), (np.inf, "infinity")]
)
def test_a_value_that_is_missing_on_water_is_refused(value, message):
    h = np.where(LAND, 1e37, SEA)
    h[1, 2, 2, 1] = value
    with pytest.raises(errors.InvalidSpecError, match=message):
        read_snapshots(npz(t=T, h=h))


def test_a_field_of_large_values_is_no_land():
    density = np.where(LAND, 3e25, 1e25 + 1e23 * SEA)
    snapshots = read_snapshots(npz(t=T, n=density))
    assert snapshots.land is None
    assert np.array_equal(snapshots.values[..., 0], density)


@pytest.mark.parametrize("t", [T[:, None], T[None]])
def test_times_may_be_a_column_or_a_row(t):
    assert read_snapshots(npz(t=t, u=U)).times.tolist() == [0, 1, 2]


@pytest.mark.parametrize("order", ["C", "F"])
def test_reading_takes_little_more_than_the_result(order):
    u = np.arange(2e6, dtype="f4").reshape(4, 50, -1).copy(order)
    content = npz(t=np.arange(4), u=u, v=-u)
    tracemalloc.start()
    values = read_snapshots(content).values
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.25 * values.nbytes
    assert np.array_equal(values, np.stack([u, -u], -1))


@pytest.mark.parametrize("count", [2, 3, 7])
def test_the_spline_in_blocks_is_the_spline_of_the_whole(count):
    u = np.random.default_rng(0).normal(size=(count, 3, 100_000))
    snapshots = read_snapshots(npz(t=np.arange(count) ** 2, u=u))
    whole = Snapshots(snapshots.times, snapshots.fields, snapshots.values, None, 0)
    np.testing.assert_allclose(snapshots.spline(0.7), whole.spline(0.7), rtol=0, atol=1e-13)
