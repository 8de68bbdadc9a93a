import jax
import jax.numpy as jnp
import numpy as np
import pytest

from inhmm_jax.numerics import streams
from inhmm_jax.numerics.keys import as_key
from inhmm_jax.numerics.streams import Purpose, Stream, philox
from tests import exact

KEY = np.array([3, 5], np.uint32)


@pytest.mark.parametrize(
    ("word", "expected"),
    [
        (0, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        (2**32 - 1, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    ],
)
def test_philox_gives_its_authors_answers(word, expected):
    assert list(map(int, philox(*np.full(6, word, np.uint32)))) == expected


def assert_independent_uniforms(rows):
    rows = np.asarray(rows, float)
    assert 0 < rows.min() < rows.max() < 1
    exact.assert_follows(rows.ravel(), "uniform")
    exact.assert_gaussian((rows.T - 0.5) * 12**0.5, np.eye(len(rows)), np.zeros(len(rows)))


def test_every_part_of_an_address_gives_other_numbers(precision):
    stream, index = Stream(KEY, np.int32(4)), np.arange(3000)
    assert_independent_uniforms(
        [
            *stream.uniforms(Purpose.PATH, 6, 0, index),
            *stream.uniforms(Purpose.PATH, 1, 1, index),
            *stream.uniforms(Purpose.PATH, 1, 0, index, 2),
            *stream.uniforms(Purpose.SELECTION, 1, 0, index),
            *Stream(KEY, np.int32(5)).uniforms(Purpose.PATH, 1, 0, index),
            *Stream(KEY[::-1], np.int32(4)).uniforms(Purpose.PATH, 1, 0, index),
        ]
    )


def test_related_keys_give_independent_numbers(precision):
    key = as_key(KEY, 0)
    children = jax.random.split(key, 3)
    grandchildren = jax.vmap(jax.random.split)(children).ravel()
    keys = [key, as_key(KEY, 1), as_key(KEY + 1, 0), *children, *grandchildren]
    across = jax.vmap(jax.random.uniform)(jax.random.split(jax.random.fold_in(key, 7), 3000))
    assert_independent_uniforms([across, *(jax.random.uniform(one, (3000,)) for one in keys)])


def test_a_million_splits_give_a_million_keys():
    keys = jax.vmap(lambda key: jax.random.split(key, 1000))(jax.random.split(as_key(KEY), 1000))
    words = np.asarray(jax.random.key_data(keys)[..., :2].astype(jnp.uint32)).copy()
    assert len(np.unique(words.view(np.uint64))) == 10**6


def test_the_product_by_halves_has_the_same_high_word(monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 2)
    monkeypatch.setattr(jax, "__version_info__", (0, 10, 2))
    words = np.append(np.random.default_rng(0).integers(2**32, size=1000), [0, 2**32 - 1])
    found = streams._high_word(np.uint32(0xD2511F53), jax.numpy.asarray(np.uint32(words)))
    np.testing.assert_array_equal(found, np.uint64(words) * np.uint64(0xD2511F53) >> np.uint64(32))
