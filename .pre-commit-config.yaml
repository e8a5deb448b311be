# These take the tools of the "dev" extra, so that a commit meets the versions that CI does.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, jupyter]
      - id: lint-imports
        name: import rules
        entry: lint-imports
        language: system
        files: ^(bayes_sae/|pyproject\.toml)
        pass_filenames: false
