# The manual as a site. `make docs` builds it with Zensical. It loads nothing from another host.
site_name: Calibrant
site_description: Calibrate slow, noisy simulation models to real statistics.
use_directory_urls: false
extra_css: [site.css]
theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: lucide/sun, name: Switch to dark colours}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: lucide/moon, name: Switch to light colours}
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
nav:
  - Start:
      - Overview: index.md
      - which-method.md
      - coming-from.md
  - Tutorials:
      - A first fit: tutorials/first-fit.md
      - An agent-based model: tutorials/agent-based-model.md
      - A large model: tutorials/large-model.md
      - tutorials/cluster.md
  - Your model and data:
      - how-to/job-file.md
      - how-to/models.md
      - how-to/recipes.md
      - how-to/data.md
      - how-to/noise.md
  - Methods:
      - how-to/sensitivity.md
      - how-to/posterior.md
      - how-to/moments.md
      - how-to/predictions.md
      - how-to/reweighting.md
      - how-to/procedures.md
  - Results:
      - how-to/results.md
      - how-to/dashboard.md
      - reference/diagnostics.md
  - Many machines:
      - how-to/slots.md
      - how-to/slurm.md
      - how-to/server.md
      - how-to/operations.md
      - explanation/security.md
  - How it works:
      - explanation/searches.md
      - How auto works: explanation/auto.md
      - explanation/uncertainty.md
      - explanation/likelihood.md
      - explanation/cache.md
      - explanation/faults.md
      - explanation/architecture.md
  - Reference:
      - reference/job-file.md
      - reference/methods.md
      - reference/result.md
      - reference/commands.md
      - reference/python.md
      - reference/rest.md
      - reference/settings.md
      - glossary.md
      - reference/bibliography.md
      - upgrading.md
  - Benchmarks:
      - About the benchmarks: benchmarks/index.md
      - benchmarks/runs.md
      - benchmarks/size.md
      - benchmarks/waiting.md
      - benchmarks/intervals.md
      - benchmarks/conformance.md
      - benchmarks/posteriors.md
      - benchmarks/sensitivity.md
      - benchmarks/procedures.md
      - benchmarks/heuristics.md
      - benchmarks/overhead.md
      - benchmarks/faults.md
      - benchmarks/reading.md
