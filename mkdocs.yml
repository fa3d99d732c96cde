# `make docs` builds the site in build/site. It needs no network to be read.
site_name: specope
site_description: What a policy is worth, from logged data alone.
site_dir: build/site
use_directory_urls: false
exclude_docs: /site/
not_in_nav: /repository/
hooks: [docs/site/hooks.py]

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # Anchors as a repository's web view makes them, so that links work in both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: true
            show_source: false
            show_bases: false
            inherited_members: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_options: {warnings: false}

nav:
  - index.md
  - Tutorials:
      - tutorial.md
      - research.md
  - Logs and policies:
      - data.md
      - formats.md
      - checks.md
      - hidden-state.md
      - pixels.md
      - policies.md
  - Estimates and decisions:
      - choosing.md
      - results.md
      - decisions.md
      - scale.md
  - The method:
      - method.md
      - npiv.md
      - paper.md
      - Benchmarks: repository/benchmarks/README.md
      - Datasets: repository/datasets/README.md
      - Environments: repository/envs/README.md
  - Reference:
      - api.md
      - cli.md
      - architecture.md
      - Changelog: repository/CHANGELOG.md
