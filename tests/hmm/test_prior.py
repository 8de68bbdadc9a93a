import numpy as np
import pytest

from inhmm_jax.hmm.prior import StickPrior


@pytest.mark.parametrize(
    ("name", "value", "rule"),
    [
        ("alpha_mean", np.nan, "a finite number"),
        ("beta_mean", "2", "a finite number"),
        ("stickiness_mean", np.inf, "a finite number"),
        ("alpha_scale", 0, "greater than 0"),
        ("beta_scale", -1, "greater than 0"),
        ("alpha_variance_rate", 0, "greater than 0"),
        ("alpha_variance_concentration", 0, "greater than 0"),
        ("alpha_mean_scale", -1, "0 or more"),
        ("stickiness_scale", -1, "0 or more"),
        ("grid_size", 1, "a whole number"),
        ("grid_size", 2.5, "a whole number"),
        ("scaling", "rank", "one of"),
        ("distance", "max", "one of"),
        ("homogeneous", "no", "True or False"),
        ("beta_per_predictor", 1, "True or False"),
    ],
)
def test_bad_values_are_named(name, value, rule):
    with pytest.raises(ValueError, match=f"{name} must be {rule}"):
        StickPrior(**{name: value})


def test_paper_prior_has_no_pooling_and_accepts_changes():
    prior = StickPrior.paper(beta_mean=3)
    assert (prior.alpha_mean, prior.alpha_scale, prior.beta_mean) == (2, 1, 3)
    assert prior.alpha_mean_scale == prior.stickiness_mean == prior.stickiness_scale == 0


def test_numpy_numbers_become_python_numbers():
    prior = StickPrior(alpha_mean=np.float32(2), grid_size=np.int64(50))
    assert repr(prior) == repr(StickPrior())
