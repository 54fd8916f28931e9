site_name: torchgmm
nav:
  - index.md
  - Guides: [heads.md, lightning.md, batches.md]
  - Tasks:
      - fitting.md
      - frames.md
      - families.md
      - outliers.md
      - embeddings.md
      - measurements.md
      - layers.md
      - command.md
      - tables.md
      - gpu.md
      - sklearn.md
  - Background: [numerics.md, speed.md, mathematics.md, architecture.md]
  - api.md
theme: readthedocs
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            force_inspection: true  # some signatures and docstrings are made as the classes are
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
