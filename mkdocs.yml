site_name: koopstream
use_directory_urls: false  # so that the site also opens from a folder
theme:
  name: readthedocs
  highlightjs: false  # it would come from the network
  navigation_depth: 2
extra_css: [style.css, code.css]
hooks: [scripts/hooks.py]
watch: [README.md, koopstream]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - autorefs
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # tests/test_docstrings.py holds the docstrings to the signatures.
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            extensions: [scripts/inheritance.py]
            inherited_members: true
            line_length: 100
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

# scripts/hooks.py adds index.md, notebooks/ and reference/.
nav:
  - Home: index.md
  - Guide:
      - Tutorial: tutorial.md
      - From a feature store: feature-stores.md
      - Studies: study.md
      - Reading a verdict: verdicts.md
      - How to: api.md
      - Inputs: inputs.md
      - Projects: projects.md
      - Weights: weights.md
      - Umbrella sampling: ensembles.md
      - Jobs and clusters: jobs.md
      - Moving here: moving.md
      - Notebooks: notebooks/index.md
  - Reference:
      - ks: reference/ks.md
      - ks.basis: reference/ks.basis.md
      - ks.dga: reference/ks.dga.md
      - ks.features: reference/ks.features.md
      - ks.interop: reference/ks.interop.md
      - ks.plots: reference/ks.plots.md
      - ks.systems: reference/ks.systems.md
      - Results: reference/results.md
      - Command line: reference/commands.md
  - Background:
      - Methods: methods.md
      - Accuracy: accuracy.md
      - Performance: performance.md
      - Store format: store-format.md
      - Changelog: changelog.md
  - For maintainers:
      - Architecture: architecture.md
      - Contributing: contributing.md
