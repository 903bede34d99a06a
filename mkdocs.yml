site_name: ipsjax
site_description: Learn the interaction laws of agents from their trajectories.
# Plain .html files and no web fonts, so that the site opens from a disk with no network.
use_directory_urls: false
theme:
  name: material
  font: false
  palette: {primary: blue grey}
  features: [content.code.copy, navigation.sections, navigation.footer, toc.follow]
extra: {generator: false}
extra_css: [_site/style.css]
hooks: [docs/_site/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
watch: [README.md, ipsjax]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_", "^__call__$"]
            heading_level: 2
            line_length: 80
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false

nav:
  - Start:
      - index.md
      - tutorials/finding.md
      - tutorials/estimator.md
      - tutorials/term.md
      - tutorials/batch.md
  - How to:
      - files.md
      - discovering.md
      - fitting.md
      - identities.md
      - models.md
      - Terms: terms.md
      - refining.md
      - formulas.md
      - exporting.md
      - transforms.md
      - studies.md
      - scale.md
  - Method:
      - recordings.md
      - noise.md
      - paper.md
      - speed.md
      - loops.md
  - Reference:
      - pitfalls.md
      - commands.md
      - formats.md
      - reference/index.md
      - reference/data.md
      - reference/discovering.md
      - reference/identities.md
      - reference/systems.md
      - reference/kernels.md
      - reference/terms.md
      - reference/fitting.md
      - reference/bases.md
      - reference/refining.md
      - reference/formulas.md
      - reference/measures.md
  - Development:
      - contributing.md
      - architecture.md
