site_name: torchmoo
site_description: Optimize several objectives at once in PyTorch.
strict: true
use_directory_urls: false

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.top]

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # Anchors keep their accents, as they do where the pages are read as plain Markdown.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - choosing.md
  - Training:
      - Balanced training: training.md
      - SOAP: soap.md
      - stacks.md
      - exact.md
      - weightings.md
  - Solving:
      - solving.md
      - constraints.md
      - fronts.md
      - learning.md
      - pymoo.md
      - cli.md
      - problems.md
      - metrics.md
      - files.md
  - Background:
      - benchmarks.md
      - qp.md
      - papers.md
      - architecture.md
  - reference.md
