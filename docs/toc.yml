root: README
subtrees:
  - caption: Start
    entries:
      - file: docs/getting-started
      - file: docs/models/choosing
      - file: docs/limits
      - file: docs/other-tools
  - caption: Guides
    entries:
      - file: docs/guides/map
      - file: docs/guides/transport-model
      - file: docs/guides/sensors
      - file: docs/guides/cohort
      - file: docs/guides/checking
      - file: docs/guides/comparing
      - file: docs/guides/changing-a-model
  - caption: Models
    entries:
      - file: docs/models/dnngp
      - file: docs/models/rural-urban
      - file: docs/models/covariate-mixture
      - file: docs/models/markov-cube
      - file: docs/models/multi-source
      - file: docs/models/downscaler
      - file: docs/models/trend-basis
      - file: docs/models/multi-pollutant
      - file: docs/models/baselines
  - caption: Topics
    entries:
      - file: docs/tables
      - file: docs/gis
      - file: docs/formulas
      - file: docs/terms
      - file: docs/priors
      - file: docs/results
      - file: docs/exposure
      - file: docs/checking
      - file: docs/convergence
      - file: docs/comparing
      - file: docs/variants
      - file: docs/building-blocks
      - file: docs/long-runs
      - file: docs/speed
      - file: docs/command-line
  - caption: Notebooks
    entries:
      - file: notebooks/quick-start
      - file: notebooks/cohort
      - file: notebooks/variants
      - file: notebooks/dnngp
      - file: notebooks/rural-urban
      - file: notebooks/covariate-mixture
      - file: notebooks/markov-cube
      - file: notebooks/multi-source
  - caption: API reference
    entries:
      - file: docs/api/models
      - file: docs/api/results
      - file: docs/api/data
      - file: docs/api/datasets
      - file: docs/api/evaluation
      - file: docs/api/plots
      - file: docs/api/simulate
      - file: docs/api/kernels
      - file: docs/api/solvers
      - file: docs/api/distributions
      - file: docs/api/inference
  - caption: Background
    entries:
      - file: docs/mathematics
      - file: docs/glossary
      - file: docs/benchmarks
      - file: docs/references
      - file: docs/file-format
      - file: docs/architecture
      - file: CONTRIBUTING
