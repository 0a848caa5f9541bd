site_name: twoway_jax
theme: readthedocs
nav:
  - Start: index.md
  - Choosing an estimator: choosing.md
  - Coming from another package: coming-from.md
  - Formulas: formulas.md
  - Families: families.md
  - Files: files.md
  - Estimators: estimators.md
  - The orthogonal estimator: orthogonal.md
  - Networks and gravity: networks.md
  - What is dropped: identification.md
  - Inference: inference.md
  - The posterior: posterior.md
  - Tables and plots: reporting.md
  - Saving and loading: storage.md
  - The command line: command-line.md
  - Simulations: simulation.md
  - Replication: replication.md
  - Performance: performance.md
  - Devices and hosts: devices.md
  - API reference: api.md
  - Development: development.md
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
