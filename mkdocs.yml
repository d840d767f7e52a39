site_name: fdrflow
site_description: Decides a company's A/B tests every night, under false-discovery-rate control.
strict: true
# So that site/index.html also works with no web server.
use_directory_urls: false
exclude_docs: generate/
hooks: [docs/generate/hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false # It would be fetched from the network; Pygments colours the code instead.
  navigation_depth: 2
extra_css: [site.css, code.css]

markdown_extensions:
  - codehilite: { guess_lang: false }
  - toc: { permalink: true }

nav:
  - Home: index.md
  - Tutorial: getting-started.md
  - Concepts:
      - Concepts and glossary: concepts.md
      - experiments.md
      - running.md
      - procedures.md
      - Guarantees: guarantees.md
      - step-down-investing.md
      - p-values.md
  - How to:
      - Read your results: input.md
      - Read other shapes of table: shapes.md
      - Read a platform's export: platforms.md
      - Read files and SQL: sources.md
      - Schedule and monitor: operating.md
      - Use it with Prefect: prefect.md
      - Send digests: notifications.md
      - Connect a database: databases.md
      - Plan and compare: planning.md
      - Register experiments: registration.md
      - Measure the wins: impact.md
      - Recover from a mistake: recovering.md
      - Upgrade: upgrading.md
  - Reference:
      - commands.md
      - configuration.md
      - python.md
      - warehouse.md
      - procedure-list.md
      - The fdrcore library: library.md
      - investing.md
  - Benchmarks:
      - benchmarks/experiments.md
      - benchmarks/running.md
      - benchmarks/pacing.md
      - benchmarks/p-values.md
      - benchmarks/impact.md
      - benchmarks/withheld.md
      - benchmarks/faults.md
      - benchmarks/papers.md
      - benchmarks/speed.md
      - benchmarks/pipeline.md
  - Development:
      - architecture.md
      - CONTRIBUTING.md
