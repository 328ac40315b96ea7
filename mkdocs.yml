site_name: jaxpanel
site_description: Nonlinear panel econometrics in JAX
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
extra_css: [site.css]
hooks: [tools/notebook_pages.py]
strict: true
validation: { anchors: warn, omitted_files: warn, unrecognized_links: warn }
nav:
  - Introduction: index.md
  - Tutorials:
      - tutorials/first-paper.ipynb
      - tutorials/counts.ipynb
      - tutorials/dynamic.ipynb
      - tutorials/ordered.ipynb
      - tutorials/new-likelihood.ipynb
  - Guide:
      - choosing.md
      - stata-and-r.md
      - files.md
      - data.md
      - results.md
      - command-line.md
  - Models:
      - likelihoods.md
      - outcomes.md
      - mixed.md
      - fixed-effects.md
      - several-effects.md
      - dynamics.md
      - averaged.md
      - endogenous.md
      - frontier.md
      - varying-coefficients.md
      - mcem.md
      - iv.md
      - empirical-likelihood.md
      - single-index.md
  - Your own methods:
      - families.md
      - checking.md
      - arrays.md
      - monte-carlo.md
  - Reference:
      - reference.md
      - limits.md
      - papers.md
      - references.md
  - Project:
      - whats-new.md
      - performance.md
      - architecture.md
