site_name: twoway_jax
theme: readthedocs
hooks: [notebooks/as_pages.py]
nav:
  - Start: index.md
  - Tutorials:
      - State dependence: 1_state_dependence.md
      - A staggered policy: 2_staggered_policy.md
      - Gravity: 3_gravity.md
  - Tasks:
      - choosing.md
      - coming-from.md
      - answers.md
      - treatments.md
      - assumptions.md
      - inference.md
      - networks.md
      - reporting.md
      - storage.md
      - command-line.md
      - simulation.md
  - Reference:
      - formulas.md
      - families.md
      - files.md
      - identification.md
      - compatibility.md
      - estimators.md
      - orthogonal.md
      - posterior.md
      - performance.md
      - devices.md
      - api.md
  - The project:
      - evidence.md
      - replication.md
      - development.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            inherited_members: true
            members_order: source
            show_bases: false
            show_root_heading: true
            show_source: false
            separate_signature: true
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
