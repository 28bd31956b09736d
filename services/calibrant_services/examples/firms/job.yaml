name: firms
model:
  python: model.py:simulate
parameters:
  alpha: {min: 1, max: 20, start: 2}          # years that resources last
  beta: {min: 0.05, max: 0.99, start: 0.5}    # the share of output that is invested
  sigma: {min: 0.001, max: 1, start: 0.5}     # the size of the shocks to output
  gamma: {min: 0.1, max: 6, start: 5}         # the best return on resources, a year
  mu0: {min: 10, max: 1000, start: 200}       # the mean of the first resources
  sd0: {min: 0.1, max: 100, start: 10}        # and their standard deviation
targets:
  - file: profits.csv                         # synthetic: see README.md
    moments: ["mean(profit)", "mean(profit**2) / mean(profit)"]
    by: [year]
method: {name: msm, covariance: model}        # as in the chapter
