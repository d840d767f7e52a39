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
  - concepts.md
  - Connect: [input.md, sources.md, from-events.md, growthbook.md, statsig.md, platforms.md]
  - Plan: [procedures.md, planning.md]
  - Watch: [running.md]
  - Decide: [experiments.md, guarantees.md]
  - Launch: [launching.md, notifications.md]
  - Add up: [impact.md]
  - Operate: [operating.md, prefect.md, recovering.md, CHANGELOG.md]
  - Reference: [commands.md, configuration.md, python.md, warehouse.md]
  - Evidence: [benchmarks.md, step-down-investing.md, methods.md]
  - Development: [architecture.md, CONTRIBUTING.md]
