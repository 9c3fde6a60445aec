# `make docs` builds this into site/. docs/_site/hooks.py adds the README and the notebooks.
site_name: jaxsa
site_description: Batched simulated annealing in JAX
strict: true
use_directory_urls: false # So that the pages open from disk, with no server.
exclude_docs: |
  _site/*
  !_site/extra.css
hooks: [docs/_site/hooks.py]
extra_css: [_site/extra.css]
watch: [README.md, CONTRIBUTING.md, jaxsa, notebooks]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The reader's own fonts: a page loads nothing from another host.
  palette: { primary: blue grey }
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      # The anchors that a git host gives, so that one link works in both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false # Read the source, and never import JAX.
            extensions: [docs/_site/docstrings.py]
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false # Parameters may share an entry, as in "d, sigma2: ...".
            docstring_section_style: list
            heading_level: 3
            inherited_members: true
            line_length: 80
            members: false # A class shows only the members that docs/api.md names.
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - tutorial.md
  - Find a minimum:
      - Functions and fits: minimize.md
      - Atomic structures: structures.md
      - Discrete problems: discrete.md
  - Anneal and sample:
      - sweeps.md
      - problems.md
      - moves-and-schedules.md
      - Materials: materials.md
      - Studies: studies.md
  - Make it faster:
      - choosing.md
      - tuning.md
      - fast-path.md
  - Run long jobs:
      - files.md
      - command-line.md
      - hardware.md
  - Notebooks:
      - Overview: notebooks/index.md
      - notebooks/1-first-sweep.md
      - Your own energy: notebooks/2-your-own-energy.md
      - notebooks/3-theory.md
      - Tuning with jax.grad: notebooks/4-tuning-with-grad.md
      - notebooks/5-the-paper.md
      - notebooks/6-melting-and-alloys.md
      - notebooks/7-studies-and-fits.md
  - Reference:
      - api.md
      - performance.md
      - theory.md
      - The paper:
          - Reproduction: paper.md
          - Lennard-Jones: paper/lennard-jones.md
          - Rosenbrock: paper/rosenbrock.md
          - Hyper-ellipsoid: paper/hyperellipsoid.md
  - Internals:
      - methods.md
      - kernels.md
      - architecture.md
      - Extending: extending.md
      - CONTRIBUTING.md
