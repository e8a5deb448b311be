name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  gate:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the demo is also installed from a git URL
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.11
            3.13
      # The public data sets and R's answers are not in the repository, and CI fails without them.
      # The variable BAYES_SAE_SHARED_URL gives a tar.gz of that folder's contents.
      - name: Fetch the shared data
        env:
          URL: ${{ vars.BAYES_SAE_SHARED_URL }}
        run: |
          mkdir "$RUNNER_TEMP/shared"
          curl --fail --location "${URL:?Set the repository variable BAYES_SAE_SHARED_URL}" | tar -xz -C "$RUNNER_TEMP/shared"
      - run: bash .ci/run
        env:
          BAYES_SAE_SHARED: ${{ runner.temp }}/shared
