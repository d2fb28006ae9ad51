format: jb-book
root: README
parts:
  - caption: Start here
    chapters:
      - file: docs/tutorial
      - file: docs/choosing
      - file: docs/peers
  - caption: How to
    chapters:
      - file: docs/correction
      - file: docs/heaped-models
      - file: docs/surveys
      - file: docs/groups
      - file: docs/spells
      - file: docs/panels
      - file: docs/instrumented
      - file: docs/formulas
      - file: docs/inference
      - file: docs/bayes
      - file: docs/pymc
      - file: docs/files
      - file: docs/stata
      - file: docs/troubleshooting
  - caption: Notebooks
    chapters:
      - file: docs/notebooks
      - glob: notebooks/*
  - caption: The mathematics
    chapters:
      - file: docs/mathematics
      - file: docs/likelihood
      - file: docs/departures
  - caption: Evidence
    chapters:
      - file: docs/calibration
      - file: docs/speed
  - caption: Reference
    chapters:
      - file: docs/api
      - file: CONTRIBUTING
