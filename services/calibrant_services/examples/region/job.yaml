name: region
model:
  python: model.py:simulate
parameters:
  age_min_child: {min: 15, max: 20, type: int}    # the youngest age at which a woman has a child
  age_max_child: {min: 40, max: 50, type: int}
  children: {min: 1, max: 6, type: int}           # of a couple that stays together throughout
  couple_chance: {min: 0, max: 0.05}              # that one meeting makes a couple
  join_trials: {min: 1, max: 50, type: int}       # meetings a year
  split_chance: {min: 0, max: 0.3}                # a year
  accept_residence: {min: 0, max: 0.6}            # that a household in an unsuited home moves
  room_margin: {min: 0, max: 3, type: int}        # rooms too many or too few that it puts up with
  study_outside: {min: 0, max: 1}                 # that someone of 18 leaves to study
  regional_jobs: {min: 0, max: 1}                 # that a job is sought in the first town
  job_growth: {min: -0.03, max: 0.03}             # a year
  service_shift: {value: 0.015}                   # services grow this much faster, the others slower
  arrival_rate: {value: 0.012}
  mortality: {value: 0.022}                       # at 70
  ageing: {value: 0.1}                            # its growth with each year of age
  mortality_decline: {value: 0.01}
  first_working_age: {value: 18}
  first_employment: {value: 0.8}
  town_sizes: {value: [5, 3, 2]}
  women: {value: [110, 115, 120, 125, 125, 130, 145, 155, 150, 140, 130, 120, 115, 100, 90, 70, 45, 25]}
  men: {value: [115, 120, 125, 130, 130, 135, 150, 160, 155, 140, 130, 115, 105, 85, 65, 45, 25, 10]}
  scale: {value: 1}                               # real people for each simulated one
  first_year: {value: 2001}
  last_year: {value: 2010}
  census_years: {value: [2004, 2007, 2010]}
  age_groups: {value: [0, 18, 30, 45, 67]}
targets:                                          # synthetic, made by make_targets.py
  - file: synthetic_people.csv                    # by town, in two census years
    index: [year, town, age]
    columns: [population]
    weight: 5                                     # large counts vary less, for their size
    group: demography
  - file: synthetic_people.csv
    index: [year, town, age]
    where: {age: [18, 30, 45]}
    columns: [employed, unemployed]
    weight: {employed: 5, unemployed: 1}
    group: employment
  - file: synthetic_flows.csv                     # for the whole district, every year
    index: [year]
    aggregate: sum
    group: demography
  - file: synthetic_households.csv                # percentages of the district's households
    index: [year, size]
    columns: {percent: households}
    aggregate: sum
    share: [year]
    weight: 20
    group: demography
  - file: synthetic_sectors.csv                   # and of its workers
    index: [year, sector]
    columns: {percent: workers}
    aggregate: sum
    share: [year]
    weight: 20
    group: employment
  - file: synthetic_workplaces.csv
    index: [year, town]
    aggregate: sum
    weight: 20
    group: employment
loss: relative
method:
  name: ga
  plateau: 20                                     # the paper waits 200 generations
  min_gain: 0.01
  standard_errors: false                          # only the product of some parameters shows
budget: {runs: 10000}
