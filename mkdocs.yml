site_name: inhmm-jax
site_description: Infinite hidden Markov models whose transitions follow predictors
strict: true
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
plugins:
  - search
  - mkdocs-jupyter: { include: ["*.ipynb"], execute: false }
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            separate_signature: true
            inherited_members: true
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
nav:
  - index.md
  - coming-from.md
  - Tutorials:
      - notebooks/1-first-fit.ipynb
      - notebooks/2-your-own-model.ipynb
      - notebooks/3-malaria.ipynb
      - notebooks/4-provinces.ipynb
      - notebooks/5-animals.ipynb
      - notebooks/6-rain.ipynb
      - notebooks/7-markets.ipynb
      - notebooks/8-choices.ipynb
  - Guide:
      - data.md
      - tables.md
      - ready-made.md
      - writing-models.md
      - convergence.md
      - reading-a-fit.md
      - new-data.md
      - computing.md
  - Theory:
      - model.md
      - sampler.md
      - glossary.md
      - benchmarks.md
  - Look-up:
      - reference.md
      - format.md
      - architecture.md
