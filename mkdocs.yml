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
      - tutorials/station-forecast.md
  - Simulate:
      - guides/experiments.md
      - guides/searches.md
      - guides/simulations.md
      - guides/inference.md
      - guides/own-code.md
      - guides/r.md
  - Grids:
      - guides/analyses.md
      - guides/trends.md
      - guides/grids.md
      - guides/isccp.md
  - Forecast:
      - guides/one-series.md
      - guides/tables.md
      - guides/backtests.md
      - guides/audits.md
      - guides/inputs.md
      - guides/episodes.md
      - guides/locally-stationary.md
  - Results:
      - guides/results.md
      - guides/scoring.md
      - guides/reports.md
      - guides/bundles.md
      - guides/sql.md
      - guides/ui.md
  - Operate:
      - guides/running.md
      - guides/clusters.md
      - guides/service.md
      - guides/maintenance.md
      - upgrading.md
  - Reference:
      - reference/glossary.md
      - reference/commands.md
      - reference/study-files.md
      - reference/methods.md
      - reference/views.md
      - reference/forecast-files.md
      - reference/limits.md
      - Python API:
          - reference/api.md
          - reference/api-methods.md
  - Explanation:
      - explanation/evidence.md
      - explanation/speed.md
      - explanation/auto.md
      - explanation/random-streams.md
      - explanation/architecture.md
      - explanation/sources.md
  - contributing.md
