name: sectors
model:
  python: model.py:simulate
parameters:
  # Each of these ten has a value for each sector.
  hiring: {min: 0.1, max: 0.6, labels: &sectors [services, industry, trade, building, farming]}
  firing: {min: 0.1, max: 0.6, labels: *sectors}           # the share of a gap in orders that is closed
  elasticity: {min: 0.3, max: 1.5, labels: *sectors}       # of orders, against a firm's price
  exports: {min: 0, max: 0.08, labels: *sectors}           # the size of the cycle in foreign orders
  progress: {min: 0, max: 0.03, labels: *sectors}          # growth of productivity, a year
  accelerator: {min: 0, max: 0.6, labels: *sectors}        # investment against orders
  rate_on_investment: {min: 0, max: 1, labels: *sectors}
  pass_through: {min: 0.1, max: 0.6, labels: *sectors}     # how fast prices follow costs
  price_response: {min: 0, max: 0.2, labels: *sectors}     # and orders
  oil_use: {min: 0, max: 1, labels: *sectors}
  # These belong to the whole economy.
  demand_trend: {min: 0, max: 0.02}
  propensity: {min: 0.3, max: 0.8}                         # the share of income that households spend
  habit: {min: 0.2, max: 0.7}                              # how fast they adjust it
  rate_on_spending: {min: 0, max: 1}
  benefits: {min: 0.3, max: 0.8}                           # as a share of the wage
  wage_drift: {min: 0.01, max: 0.04}
  indexation: {min: 0.2, max: 0.7}                         # of wages to expected inflation
  phillips: {min: 0, max: 0.6}                             # wages against employment
  learning: {min: 0.1, max: 0.6}                           # how fast expectations follow inflation
  neutral_rate: {min: 0.02, max: 0.06}
  bank_on_inflation: {min: 1, max: 2}
  bank_speed: {min: 0.2, max: 0.7}
  oil_shock: {value: 0.06}                                 # in years 5 and 6
  firms: {value: 40}                                       # in each sector
  years: {value: 10}
targets:
  - file: synthetic_accounts.csv                           # made by make_targets.py
    index: [year]
    sd: 0.3
budget: {runs: 1000}
