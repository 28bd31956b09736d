name: economy
model:
  python: model.py:simulate
parameters:
  propensity: {min: 0.68, max: 0.8, start: 0.76}          # the share of income that households spend
  spending_speed: {min: 0.1, max: 0.6, start: 0.25}       # how fast they adjust it, a quarter
  rate_on_spending: {min: 0, max: 2, start: 0.5}
  benefits: {min: 0.3, max: 0.8, start: 0.6}              # as a share of the wage
  dividends: {min: 0.2, max: 0.4, start: 0.3}             # the share of profits that is paid out
  price_elasticity: {min: 1.5, max: 4, start: 2}
  export_swing: {min: 0, max: 0.15, start: 0.04}          # the size of the cycle in exports
  import_swing: {min: 0, max: 0.2, start: 0.04}           # and in import prices
  hiring: {min: 0.05, max: 0.5, start: 0.15}              # the share of a gap in demand that is closed, a quarter
  firing: {min: 0.05, max: 0.5, start: 0.25}
  stock_weight: {min: 0, max: 0.3, start: 0.05}
  spoilage: {min: 0, max: 0.03, start: 0.01}
  markup: {min: 1.2, max: 1.24, start: 1.215}             # over unit cost
  pass_through: {min: 0.05, max: 0.3, start: 0.1}         # how fast prices follow costs
  price_response: {min: 0, max: 0.2, start: 0.05}         # and demand
  max_price_change: {min: 0.02, max: 0.1, start: 0.04}    # in one quarter
  wage_drift: {min: 0, max: 0.04, start: 0.015}           # a year
  indexation: {min: 0.2, max: 0.8, start: 0.6}            # of wages to expected inflation
  phillips: {min: 0, max: 0.6, start: 0.15}               # wages against employment
  profit_sharing: {min: 0, max: 0.3, start: 0.15}
  accelerator: {min: 0, max: 0.3, start: 0.05}            # investment against demand
  rate_on_investment: {min: 0, max: 0.4, start: 0.1}
  progress: {min: 0, max: 0.025, start: 0.008}            # growth of productivity, a year
  imitation: {min: 0.05, max: 0.4, start: 0.1}            # how fast laggards catch up
  learning: {min: 0.1, max: 0.5, start: 0.2}              # how fast expectations follow inflation
  neutral_rate: {min: 0.02, max: 0.06, start: 0.03}
  bank_on_inflation: {min: 1, max: 2.2, start: 1.2}
  bank_on_employment: {min: 0, max: 1, start: 0.25}
  bank_speed: {min: 0.1, max: 0.6, start: 0.2}
  depreciation: {value: 0.065}
  luck: {value: 0.003}                                    # the size of each firm's shocks
  fashion: {value: 0.01}
  firms: {value: 200}
  years: {value: 15}
targets:
  - file: synthetic_accounts.csv                          # made by make_targets.py
    index: [year]
    sd: {growth: 0.3, inflation: 0.3, employment: 0.3, interest: 0.2}
replications: 1                                           # a run's noise is small beside the data's
method:
  name: two_stage
  points: 1000
  batch: 8
  min_step: 0.002
  standard_errors: false                                  # 60 numbers cannot pin down 29 parameters
  long_run:
    parameters: {years: 60}
    ranges: {growth: [-10, 15], inflation: [-5, 15], employment: [80, 100], interest: [0, 20]}
budget: {runs: 16000}
