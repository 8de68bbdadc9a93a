"""The names of the models, apart from them so that `--help` can list them at once."""

FAMILY_NAMES = (
    "normal",
    "student_t",
    "mixture",
    "multivariate_normal",
    "gamma",
    "hurdle_gamma",
    "poisson",
    "negative_binomial",
    "bernoulli",
)
PAPER_MODELS = ("inhmm1", "inhmm2", "ihmmp1", "ihmmp2")
MODELS = ("auto", "surveillance", "switching", *FAMILY_NAMES, *PAPER_MODELS)
