site_name: polyobs
site_description: State estimators whose error is guaranteed, and the polyhedra behind them
site_dir: build/site
use_directory_urls: false  # so that the site opens from a folder, with no server
strict: true
exclude_docs: |
  /hooks/
watch: [README.md, CONTRIBUTING.md, polyobs]

# A new page needs one line here. Its first heading is its title, unless one is given.
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Estimating:
      - methods.md
      - guarantees.md
      - maths.md
      - calibration.md
      - tracking.md
      - uncertain.md
      - logs.md
      - monte-carlo.md
      - c-export.md
  - Sets and other observers:
      - polyhedra.md
      - invariant-sets.md
      - polyhedral.md
      - observers.md
  - Reference:
      - cli.md
      - files.md
      - limits.md
      - glossary.md
      - bibliography.md
      - api.md  # the pages made from the docstrings follow this one
  - The project:
      - benchmarks.md
      - plants.md
      - architecture.md
      - contributing.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # no page loads anything from the network
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight, toc.follow]
  palette:
    primary: blue grey
    accent: blue
extra_css: [site.css]

hooks:
  - docs/hooks/root_pages.py
  - docs/hooks/reference.py
  - docs/hooks/maths.py

markdown_extensions:
  - admonition
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_[^_]", "!^__(post_init|repr|hash|reduce|[gs]etattr)__$"]  # operators stay
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 90
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true
