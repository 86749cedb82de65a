# A tag such as v0.3.0 makes a draft release, which a maintainer reads and then publishes.
name: release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  build:
    strategy:
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm]
    runs-on: ${{ matrix.runner }}
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - run: scripts/release.sh check "$GITHUB_REF_NAME"
      - run: scripts/release.sh image
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.runner }}
          path: target/dist
          if-no-files-found: error

  draft:
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/download-artifact@v4
        with:
          path: target/dist
          merge-multiple: true
      - run: scripts/release.sh chart
      - run: scripts/release.sh checksums
      - run: scripts/release.sh notes > target/notes.md
      - run: gh release create "$GITHUB_REF_NAME" --draft --verify-tag --notes-file target/notes.md target/dist/*
        env:
          GH_TOKEN: ${{ github.token }}
