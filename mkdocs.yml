site_name: jaxpeb
site_description: Pebble accretion efficiencies in JAX
theme:
  name: material
  font: false
  features: [navigation.footer]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
extra_css: [site.css]
hooks: [docs/typeset.py]
exclude_docs: "*.py"
plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      cache: false
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            members_order: source
nav:
  - Start here: index.md
  - User's guide:
      - efficiency.md
      - rates.md
      - growth.md
      - isolation.md
      - export.md
      - gas.md
      - runs.md
      - correction.md
      - pebbles.md
      - sensitivity.md
      - sweeps.md
      - refit.md
      - Notebooks:
          - notebooks/1-first-ensemble.ipynb
          - notebooks/2-sweep-and-refit.ipynb
          - notebooks/3-gradients.ipynb
          - notebooks/4-vertical-transport.ipynb
          - notebooks/5-dichotomy.ipynb
          - notebooks/6-growing-planets.ipynb
          - notebooks/7-rebound.ipynb
          - notebooks/8-your-own-gas.ipynb
          - notebooks/9-what-pebbles-do.ipynb
  - Methods and evidence:
      - model.md
      - prescription.md
      - method.md
      - boxes.md
      - general.md
      - transit.md
      - slopes.md
      - emulator.md
      - fits.md
      - validation.md
      - performance.md
  - For contributors:
      - layout.md
      - step.md
      - card.md
  - Reference:
      - api.md
      - reference.md
      - gases.md
      - codes.md
      - formats.md
      - clusters.md
      - gpus.md
