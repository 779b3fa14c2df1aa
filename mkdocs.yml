site_name: pmcore
site_description: Item response theory for very large data in PyMC
strict: true
# So that the site also opens from a folder, with no server.
use_directory_urls: false

# Every page in docs/ must be here. docs/hooks/pages.py makes index.md from the README, and fills
# examples/ and api/.
nav:
  - Start:
      - Overview: index.md
      - Choosing a model: choosing.md
      - A whole workflow: workflow.md
      - From mirt or py-irt: conversion.md
      - Upgrading: upgrading.md
  - Prepare data:
      - Data in: data.md
      - Large data: scale.md
  - Build a model:
      - Item families: families.md
      - Composing models: composing.md
      - Groups and DIF: groups.md
      - Several scales: scales.md
      - Hierarchical models: hierarchical.md
  - Use the results:
      - Results out: results.md
      - Scores and predictions: scoring.md
      - Surveys: surveys.md
      - Posterior: posterior.md
  - Check a fit:
      - Warnings and flags: evidence.md
      - Model fit: fit.md
      - Diagnostics: diagnostics.md
  - Examples: examples/
  - Reference:
      - All names: reference.md
      - Functions and classes: api/
  - Background:
      - Method: method.md
      - Benchmarks: benchmarks.md
      - The paper's experiments: paper.md
      - Architecture: architecture.md
      - Licence: licence.md

exclude_docs: /hooks/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

hooks:
  - docs/hooks/pages.py
  - docs/hooks/outputs.py

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
extra_css: [site.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            # Types are in the docstrings' own words, and a distribution's arguments in `dist`.
            docstring_options:
              warnings: false
            extensions: [docs/hooks/docstrings.py]
            filters: ["!^_", "!^rv_"]
            heading_level: 1
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
