"""`python -m inhmm_jax`, which is the `inhmm` command."""

from inhmm_jax.cli import main

raise SystemExit(main())
