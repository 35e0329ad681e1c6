site_name: jaxsim
site_description: Exact, fast and reproducible random simulation for JAX
use_directory_urls: false
exclude_docs: |
  hooks.py
  __pycache__/
not_in_nav: /source/
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Drawing:
      - samplers.md
      - your-own-laws.md
      - generators.md
      - jax-random.md
      - coming-from.md
  - Running models:
      - simulations.md
      - studies.md
      - networks.md
      - estimates.md
      - rare-events.md
      - fitting.md
      - long-runs.md
      - experiments.md
      - command-line.md
  - What to expect:
      - promises.md
      - speed.md
      - gpu.md
      - changelog.md
  - API reference:
      - reference/models.md
      - reference/distributions.md
      - reference/states.md
      - reference/transforms.md
      - reference/tools.md
  - Development:
      - contributing.md
      - architecture.md
      - checkpoint-format.md
