name: fishery
model:
  command: [Rscript, --vanilla, "--default-packages=stats,utils", model.R]   # it writes output.csv
  templates: [parameters.R]
parameters:
  growth: {min: 0.1, max: 1}
  capacity: {min: 2000, max: 50000, scale: log}
  catchability: {min: 0.0005, max: 0.01, scale: log}
targets:
  - file: synthetic_catch.csv
    index: [year]
budget: {runs: 300}
