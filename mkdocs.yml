site_name: mdpsolve
strict: true
use_directory_urls: false  # so that the site also opens from a folder
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
not_in_nav: results/

theme:
  name: readthedocs
  highlightjs: false  # it would load from the network

extra_css: [site.css]

markdown_extensions: [pymdownx.superfences, tables, {toc: {permalink: true, toc_depth: 2}}]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            inherited_members: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Learn:
      - Tutorial: tutorial.md
      - Run a line: production-line.md
      - Test an idea: testing-ideas.md
      - Your own queueing model: own-queue.md
      - Your own MDP: own-mdp.md
      - Glossary: glossary.md
  - Topics:
      - Recommending: recommending.md
      - The optimum: solving.md
      - Policies: policies.md
      - A policy of your own: own-rule.md
      - What a policy costs: evaluating.md
      - No interruptions: interruptions.md
      - Policies for an event model: event-policies.md
      - Sweeps: sweeps.md
      - Verifying: verifying.md
      - The study: study.md
      - The library: library.md
      - Gallery: gallery.md
  - Reference:
      - Model file: model-file.md
      - Event model file: event-model-file.md
      - Spreadsheets: spreadsheets.md
      - Command line: command-line.md
      - Python: api.md
      - Python in full: reference.md
      - Formats: formats.md
  - Background:
      - Certificates: certificates.md
      - Proofs for event models: event-proofs.md
      - Methods: methods.md
      - Benchmarks: benchmarks.md
      - Architecture: architecture.md
