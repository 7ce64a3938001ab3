site_name: survjax
site_description: How much of survival does my model explain, and how sure am I?
use_directory_urls: false
strict: true
validation:
  anchors: warn
  omitted_files: warn
hooks: [tools/site_hooks.py]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]
extra_css: [site.css]

markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            heading_level: 3
            line_length: 80
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_heading: true  # the signature comes with the heading
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true

nav:
  - index.md
  - tutorial.md
  - How to:
      - variables.md
      - simulation.md
      - gradients.md
      - prediction.md
      - selection.md
      - outcomes.md
      - handover.md
  - Reference:
      - command.md
      - data.md
      - models.md
      - measures.md
      - from-r.md
      - limits.md
      - api.md
  - Background:
      - methods.md
      - intervals.md
      - checks.md
      - performance.md
      - gpu.md
      - references.md
  - Appendix:
      - studies.md
      - aalen-study.md
