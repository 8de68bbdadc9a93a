"""The names of the models, apart from them so that `--help` can list them at once."""

FAMILIES = ("normal", "student_t", "mixture", "poisson", "negative_binomial", "bernoulli")
PAPER_MODELS = ("inhmm1", "inhmm2", "ihmmp1", "ihmmp2")
MODELS = ("auto", "surveillance", "switching", *FAMILIES, *PAPER_MODELS)
