name: school reform
method:
  name: predict
  from: earnings    # the latest job of that name that succeeded
  scenarios:
    twelve_years: {compulsory_years: 12}
estimates: ["mean(exp(log_wage))", "gini(exp(log_wage))"]
sample: {}          # the people are a simple random sample of the population
