site_name: gbe-gym
site_description: Off-policy evaluation for reinforcement learning
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., agents]
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            filters: ["!^_"]
            docstring_options: { warn_unknown_params: false, warn_missing_types: false }
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - TD research: [agent.md, prediction.md, rules.md, environments.md, paper.md]
  - RL pipelines: [evaluating.md, sb3.md, pipelines.md, models.md]
  - Tables and plants: [tutorial.md, logs.md, deciding.md, improving.md, plants.md]
  - Reference:
      [reports.md, intervals.md, methods.md, formats.md, command.md, api.md, glossary.md, benchmarks.md, comparison.md, architecture.md]
