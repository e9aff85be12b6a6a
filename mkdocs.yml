site_name: coverlab
site_description: Does this interval cover as often as it claims?
strict: true
use_directory_urls: false
validation: { omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn }
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
extra_css: [tables.css]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, toc: { permalink: true }]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [platform, workers]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
            preload_modules: [coverlab_workers]
            filters: ["!^_"]
            members_order: source
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Home: index.md
  - Tutorials:
      - tutorials/paper.md
      - tutorials/clouds.md
      - tutorials/simulation-study.md
      - tutorials/station-forecast.md
  - How-to guides:
      - guides/experiments.md
      - guides/scoring.md
      - guides/searches.md
      - guides/choose-a-method.md
      - guides/simulations.md
      - guides/own-code.md
      - guides/r.md
      - guides/backtests.md
      - guides/audits.md
      - guides/inference.md
      - guides/inputs.md
      - guides/episodes.md
      - guides/two-series.md
      - guides/locally-stationary.md
      - guides/running.md
      - guides/reports.md
      - guides/ui.md
      - guides/results.md
      - guides/bundles.md
      - guides/sql.md
      - guides/one-series.md
      - guides/tables.md
      - guides/grids.md
      - guides/isccp.md
      - guides/analyses.md
      - guides/trends.md
      - guides/service.md
      - guides/clusters.md
      - guides/maintenance.md
  - Reference:
      - reference/commands.md
      - reference/study-files.md
      - reference/methods.md
      - reference/processes.md
      - reference/views.md
      - reference/table-formats.md
      - reference/forecast-files.md
      - reference/limits.md
      - reference/glossary.md
      - Python API:
          - reference/api.md
          - reference/api-methods.md
          - reference/api-figures.md
  - Explanation:
      - explanation/calibration.md
      - explanation/auto.md
      - explanation/evidence.md
      - explanation/random-streams.md
      - explanation/speed.md
      - explanation/architecture.md
      - Sources:
          - explanation/sources/quispe.md
          - explanation/sources/rubilar.md
          - explanation/sources/san-diego.md
          - explanation/sources/perez.md
          - explanation/sources/carballo.md
  - contributing.md
