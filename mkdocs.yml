# `mkdocs serve` shows the manual, and `mkdocs build --strict` writes it to site/.
site_name: alcmv-stream
site_description: Live EEG source localization
use_directory_urls: false
hooks: [scripts/site_pages.py]

theme:
  name: material
  font: false # nothing is fetched from other hosts
  features: [navigation.sections, content.code.copy, search.highlight]

markdown_extensions: [admonition, tables, pymdownx.highlight, pymdownx.superfences, { toc: { permalink: true } }]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - installation.md
  - Guides:
      - guides/amplifier.md
      - guides/neurofeedback.md
      - guides/game.md
      - guides/lsl-signals.md
      - guides/triggers.md
      - guides/mne.md
  - Topics:
      - amplifiers.md
      - viewer.md
      - regions.md
      - feedback.md
      - games.md
      - decoder.md
      - events.md
      - python.md
      - network.md
      - troubleshooting.md
  - Reference:
      - commands.md
      - settings.md
      - api.md
      - messages.md
      - files.md
  - Evidence:
      - method.md
      - validation.md
      - performance.md
  - Development:
      - architecture.md
      - CONTRIBUTING.md
      - CREDITS.md
