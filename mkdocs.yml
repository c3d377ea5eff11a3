site_name: jaxpod
site_description: Feedback control of PDEs by POD and the HJB equation, in JAX
site_dir: out/site
strict: true
use_directory_urls: false

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

nav:
  - index.md
  - Your plant:
      - family.md
      - jax-simulator.md
      - casadi.md
      - simulator.md
      - rewards.md
      - logs.md
      - from-a-file.md
      - one-start.md
  - What it needs:
      - infinite-horizon.md
      - sensors.md
      - within-limits.md
      - preview.md
      - parameters.md
      - field.md
      - flows.md
      - margins.md
      - export.md
  - Notebooks:
      - notebooks/1_first_feedback.md
      - notebooks/2_the_paper.md
      - notebooks/3_your_own_model.md
      - notebooks/4_sweeps_and_design.md
      - notebooks/5_one_law_for_a_family.md
      - notebooks/6_from_data_and_sensors.md
      - notebooks/7_solve_on_a_slider.md
      - notebooks/8_from_do_mpc_to_an_fmu.md
  - Guides:
      - models.md
      - settings.md
      - again.md
      - gradients.md
      - devices.md
  - Background:
      - method.md
      - paper.md
      - performance.md
      - limits.md
  - Reference:
      - api.md
      - files.md
      - formats.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [scripts/site_constructors.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            inherited_members: true
            members_order: source
            filters: ["!^_[^_]", "!^__(?!call__)"]
            docstring_options: {warnings: false}

hooks: [scripts/site_hooks.py]

exclude_docs: ruff.toml
