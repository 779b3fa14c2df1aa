# The settings of Zensical. Build the site with `python docs/tools/build.py`, which first fills
# docs_dir with the pages of docs/, the README as index.md, and the folders examples/ and api/.
site_name: pmcore
site_description: Item response theory for very large data in PyMC
docs_dir: build/manual
# So that the site also opens from a folder, with no server.
use_directory_urls: false

# Every page in docs/ must be here.
nav:
  - Start:
      - Overview: index.md
      - Tutorial: tutorial.md
      - Choosing a model: choosing.md
      - Glossary: glossary.md
      - From mirt, TAM or py-irt: conversion.md
      - Upgrading: upgrading.md
  - Data:
      - Data in: data.md
      - Large data: scale.md
  - Models:
      - Item families: families.md
      - Groups and DIF: groups.md
      - Several scales: scales.md
      - Items on several scales: factors.md
      - Composing models: composing.md
      - Ability in your own model: ability.md
      - Hierarchical models: hierarchical.md
  - Results:
      - Results out: results.md
      - Scores and predictions: scoring.md
      - The posterior: posterior.md
      - Working with draws: workflow.md
      - Surveys: surveys.md
  - Checks:
      - Warnings and flags: evidence.md
      - Model fit: fit.md
      - Comparing and plotting fits: diagnostics.md
  - Reference:
      - All names: reference.md
      - Functions and classes: api/
      - Examples: examples/
  - Background:
      - Method: method.md
      - Benchmarks: benchmarks.md
      - The paper's experiments: paper.md
      - Architecture: architecture.md
      - Licence: licence.md

validation:
  invalid_links: true
  invalid_link_anchors: true

theme:
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [site.css]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  # It lists a folder's pages in the navigation.
  - literate-nav
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            # Types are in the docstrings' own words, and a distribution's arguments in `dist`.
            docstring_options:
              warnings: false
            extensions: [docs/tools/docstrings.py]
            filters: ["!^_", "!^rv_"]
            heading_level: 1
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
