name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    # Weekly, because a vulnerability can be published without any change here.
    - cron: "17 5 * * 1"

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    # The tests install Debian's packages, and some need root.
    container:
      image: golang:1.26-bookworm
      # The tests of Samba and of a full disk make namespaces and mounts.
      options: --privileged
    steps:
      - uses: actions/checkout@v4
        with:
          # The upgrade tests build earlier releases.
          fetch-depth: 0
          persist-credentials: false
      # The SDKs under test need a newer Node.js than Debian's.
      - uses: actions/setup-node@v4
        with:
          node-version: 22
      - name: Let git read a checkout that another user owns
        run: git config --global --add safe.directory "$GITHUB_WORKSPACE"
      - run: .ci/run

  govulncheck:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-go@v5
        with:
          # The newest patch release, as in the Dockerfile.
          go-version: "1.26"
          check-latest: true
      - run: go run golang.org/x/vuln/cmd/govulncheck@latest ./...

  docker:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - run: docker build --tag gatehouse .
      - run: docker run --rm gatehouse gatehouse version
