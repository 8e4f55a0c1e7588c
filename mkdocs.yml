site_name: jaxgrad
strict: true
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - first_analysis.md
  - observations.md
  - files.md
  - laws.md
  - own.md
  - bends.md
  - likelihoods.md
  - decrements.md
  - states.md
  - together.md
  - kinds.md
  - inference.md
  - valuation.md
  - cox.md
  - crude.md
  - study.md
  - graduation.md
  - tables.md
  - surfaces.md
  - pipelines.md
  - scale.md
  - errors.md
  - mathematics.md
  - benchmarks.md
  - migrating.md
  - reference.md
  - architecture.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            docstring_options:
              warnings: false
            filters: ["!^_", "!^tree_", "!^(replace|maxima|statuses|describe_rows|missing_advice|require_ages|key|logistic|without)$"]
