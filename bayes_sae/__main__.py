"""``python -m bayes_sae`` is the command line."""

from bayes_sae.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
