name: survey
method: {name: reweight, distance: raking}
sample:
  file: synthetic_sample.csv      # made by make_targets.py
  weight: weight                  # as drawn, before anyone failed to answer
  strata: region
  cluster: village
  fpc: villages                   # how many the region has
  household: household            # its members share one weight
totals:
  - file: synthetic_census.csv    # people by sex and age
    index: [sex, age]
  - region: {north: 5689, middle: 11328, south: 8612}
    tax: {value: 110000000, sd: 2000000}    # a provisional figure, so it is met softly
estimates:
  - mean(income)
  - total(income)
  - quantile(income, 0.75)
  - gini(income)
by: [region]
