import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from inhmm_jax.data.extension import append_observed
from inhmm_jax.data.observations import read_observations
from tests.support.rows import read_alone

Y = np.arange(7.0)
X, IDS, PARTS = np.c_[Y, -Y], [0, 0, 0, 1, 1, 2, 2], [3, 5]
LEVELS = pd.MultiIndex.from_arrays([IDS, [0, 1, 2, 0, 1, 0, 1]], names=["elk", "hour"])
MIXED = [0, 3, 1, 5, 4, 2, 6]
LAYOUTS = {
    "lengths": (X, Y, {"w": Y}, None, [3, 2, 2]),
    "arrays": (np.split(X, PARTS), np.split(Y, PARTS), {"w": np.split(Y, PARTS)}, None, None),
    "tables": (
        [pd.DataFrame(part) for part in np.split(X, PARTS)],
        [pd.Series(part) for part in np.split(Y, PARTS)],
        {"w": np.split(Y, PARTS)},
        None,
        None,
    ),
    "a level": (pd.DataFrame(X, LEVELS), pd.Series(Y, LEVELS), {"w": Y}, "elk", None),
    "interleaved": (X[MIXED], Y[MIXED], {"w": Y[MIXED]}, np.array(IDS)[MIXED], None),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_rows_to_a_fit_and_to_decode(name):
    *given, lengths = LAYOUTS[name]
    data = read_observations(*given, lengths=lengths)
    for found in (data, read_alone(data, *given, lengths)):
        assert_array_equal([*found.x.T, found.y, found.covariates["w"]], [Y, -Y, Y, Y])
        assert found.sequence.tolist() == IDS


def test_interleaved_rows_keep_their_numbers():
    data = read_observations(None, Y[MIXED], None, np.array(IDS)[MIXED])
    assert_array_equal(Y[MIXED][data.index], Y)


def test_parts_may_be_named_and_continued():
    data = read_observations(None, np.split(Y, PARTS), None, ["a", "b", "c"])
    longer = append_observed(data, None, [np.ones(1), np.zeros(2)], None, ["b", "a"])
    assert (longer.sequence_ids, longer.y.tolist()) == (
        tuple("abc"),
        [0, 1, 2, 0, 0, 3, 4, 1, 5, 6],
    )
    with pytest.raises(ValueError, match="which sequence each part continues"):
        append_observed(data, None, [np.ones(1), np.zeros(2)], None)


def test_arrays_of_one_length_are_rows_only_beside_a_flat_response():
    assert read_observations(list(X), Y).x.shape == (7, 2)
    with pytest.raises(ValueError, match=r"sequences or rows.*lengths=\[2\] \* 7"):
        read_observations(None, list(X))


def test_sequences_in_another_order_are_not_paired():
    swapped = LEVELS[[0, 1, 2, 5, 6, 3, 4]]
    with pytest.raises(ValueError, match="different indexes"):
        read_observations(pd.DataFrame(X, swapped), pd.Series(Y, LEVELS), None, "elk")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"lengths": [3, 3]}, "add up to 6, but there are 7"),
        ({"lengths": [7, 0]}, "whole number, 1 or more"),
        ({"lengths": [3, 4], "sequences": IDS}, "2 sequences, so sequences="),
        ({"y": np.split(Y, PARTS)}, "x must be a list of arrays"),
        ({"x": [X[:3], X[3:, :1]], "y": [Y[:3], Y[3:]]}, "differ in their columns"),
        ({"y": pd.Series(Y, LEVELS), "sequences": "moose"}, "no level of that name"),
    ],
)
def test_a_bad_layout_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        read_observations(**{"x": X, "y": Y} | arguments)
