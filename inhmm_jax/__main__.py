"""`python -m inhmm_jax`, which is the `inhmm` command."""

from inhmm_jax.command.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
