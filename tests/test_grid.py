import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dynpbdw import Grid


def test_a_periodic_axis_has_no_node_at_its_upper_end_and_a_bounded_one_has():
    grid = Grid([0, 0], [4, 3], [4, 4], [True, False])
    assert [axis.tolist() for axis in grid.axes] == [[0, 1, 2, 3]] * 2
    assert grid.weights[0].tolist() == [0.5, 1, 1, 0.5]
    assert grid.integrate(np.ones((4, 4))) == 12


@pytest.mark.parametrize("periodic", [True, False])
def test_differences_are_second_order(periodic):
    def errors(points):
        grid = Grid([0, 0], [2 * np.pi] * 2, [points, 2 * points], periodic)
        x, y = grid.coordinates
        u = np.cos(x) * np.cos(2 * y)
        slope = grid.derivative(u[None], 1) + 2 * np.cos(x) * np.sin(2 * y)
        return np.array([np.abs(slope).max(), np.abs(grid.laplacian(u[None]) + 5 * u).max()])

    assert np.log2(errors(64) / errors(128)) == pytest.approx([2, 2], abs=0.1)


@given(st.floats(-1e6, 1e6), st.floats(-3, 5, exclude_max=True))
def test_wrapping_lands_inside_and_leaves_what_is_inside(anywhere, inside):
    grid = Grid([-3], [5], [10])
    wrapped = grid.wrap(np.array([[anywhere], [inside]]))
    assert -3 <= wrapped[0, 0] < 5
    assert grid.displacement(wrapped[0], [anywhere]) == pytest.approx(0, abs=1e-9)
    assert wrapped[1, 0] == inside
