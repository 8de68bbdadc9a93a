"""The family of each distribution."""

import numpyro.distributions as dist
from numpyro.distributions.discrete import ZeroInflatedProbs

from inhmm_jax.families import (
    binomial,
    categorical,
    censored,
    delta_and_folded,
    dirichlet,
    elliptical,
    excess_zeros,
    finite_mixtures,
    gamma,
    multinomial,
    normal,
    poisson,
    student_t,
    von_mises,
)
from inhmm_jax.families.base import FAMILIES

FAMILIES |= {
    dist.BernoulliLogits: binomial.BinomialByLogits(),
    dist.BernoulliProbs: binomial.Binomial(),
    dist.Beta: dirichlet.Beta(),
    dist.BinomialLogits: binomial.BinomialByLogits(),
    dist.BinomialProbs: binomial.Binomial(),
    dist.CategoricalLogits: categorical.CategoricalByLogits(),
    dist.CategoricalProbs: categorical.Categorical(),
    dist.Delta: delta_and_folded.Delta(),
    dist.Dirichlet: dirichlet.Dirichlet(),
    dist.DirichletMultinomial: multinomial.CountsOfCategories(),
    dist.FoldedDistribution: delta_and_folded.Folded(),
    dist.Gamma: gamma.Gamma(),
    dist.GammaPoisson: poisson.NegativeBinomial(),
    dist.GeometricLogits: poisson.Geometric(),
    dist.GeometricProbs: poisson.Geometric(),
    dist.IntervalCensoredDistribution: censored.IntervalCensored(),
    dist.InverseGamma: gamma.InverseGamma(),
    dist.InverseWishart: gamma.InverseWishart(),
    dist.LeftCensoredDistribution: censored.LeftCensored(),
    dist.LowRankMultivariateNormal: elliptical.LowRankNormal(),
    dist.MixtureGeneral: finite_mixtures.GeneralMixture(),
    dist.MixtureSameFamily: finite_mixtures.SameFamilyMixture(),
    dist.MultinomialLogits: multinomial.CountsOfCategories(),
    dist.MultinomialProbs: multinomial.Multinomial(),
    dist.MultivariateNormal: elliptical.MultivariateNormal(),
    dist.MultivariateStudentT: elliptical.MultivariateStudentT(),
    dist.Normal: normal.Normal(),
    dist.Poisson: poisson.Poisson(),
    dist.RightCensoredDistribution: censored.RightCensored(),
    dist.StudentT: student_t.StudentT(),
    dist.VonMises: von_mises.VonMises(),
    excess_zeros.HurdleProbs: excess_zeros.Hurdle(),
    multinomial.Trials: multinomial.CountsOfCategories(),
    ZeroInflatedProbs: excess_zeros.ZeroInflated(),
}
