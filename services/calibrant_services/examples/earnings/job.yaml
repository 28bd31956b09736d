name: earnings
model:
  python: model.py:simulate
parameters:
  constant: {min: -2, max: 4}
  experience: {min: -0.2, max: 0.2}
  experience_squared: {min: -0.01, max: 0.01}
  schooling: {min: -0.2, max: 0.3}
  variance: {min: 0.001, max: 1, scale: log}
  compulsory_years: {value: 0}    # nobody leaves school sooner; reform.yaml raises it
targets:
  - file: wages.csv               # synthetic: see README.md
    moments:
      - mean(log_wage)
      - mean(log_wage * experience)
      - mean(log_wage * experience**2)
      - mean(log_wage * schooling)
      - mean(log_wage**2)
      - mean(log_wage**2 * experience)
      - mean(log_wage**2 * experience**2)
      - mean(log_wage**2 * schooling)
method: {name: msm, covariance: model}   # the model has the data's own people
