site_name: hippoage
site_description: Brain age from seed connectivity or any aligned 3D maps, with saliency that is checked
use_directory_urls: false  # so that site/index.html opens from the disk
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__

theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 3
extra_css: [site.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false  # one entry may describe several arguments
              returns_multiple_items: false
              returns_named_value: false
            docstring_section_style: list
            extensions: [docs/hooks.py]
            filters: public
            show_root_heading: true
            show_source: false
            show_signature_annotations: true

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to:
      - Use my own cohort: your-data.md
      - Start from BOLD runs: connectivity.md
      - Train and predict: training.md
      - Study patients or a new site: patients.md
      - Compare methods: comparison.md
      - Compare runs: comparing-runs.md
      - Repeat the published study: published-study.md
      - Use my own network: extending.md
      - Run on a cluster: clusters.md
      - Simulate a cohort: simulation.md
      - Fix a problem: troubleshooting.md
      - Upgrade: upgrading.md
  - Explanations:
      - Reading the report: report.md
      - Reading saliency: saliency.md
      - Which test, and why: findings.md
      - Statistics of maps: statistics.md
      - Accuracy: accuracy.md
      - Speed and memory: performance.md
  - Classical methods:
      - FADE and SAME: fade.md
      - RANN: rann.md
      - Signature regions: signature.md
      - First-level models: first-level.md
  - Reference:
      - Commands and keys: reference/commands.md
      - Presets: reference/presets.md
      - Python API: reference/python.md
      - Configuration: configuration.md
      - Outputs and formats: outputs.md
      - Architecture: architecture.md
      - Contributing: CONTRIBUTING.md
