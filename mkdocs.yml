site_name: coverlab
site_description: Does this time-series prediction interval cover as often as it claims?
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
  - index.md
  - Start:
      - start-statistician.md
      - start-analyst.md
      - which-method.md
      - own-code.md
  - Studies:
      - studies.md
      - backtests.md
      - inference.md
      - running.md
      - reports.md
      - results.md
      - sql.md
  - Methods:
      - methods.md
      - calibrated.md
      - local-stationary.md
      - episodes.md
  - Data:
      - one-series.md
      - tables.md
      - data.md
      - isccp.md
  - In a group:
      - service.md
      - clusters.md
      - care.md
  - The five sources:
      - sources/quispe.md
      - sources/rubilar.md
      - sources/san-diego.md
      - sources/perez.md
      - sources/carballo.md
  - Reference:
      - api/index.md
      - api/methods.md
      - api/figures.md
      - evidence.md
      - speed.md
      - architecture.md
