name: airline
model:
  python: model.py:simulate
parameters:
  business_worth: {min: 0, max: 4}          # of flying, against staying at home
  business_urgency: {min: -0.5, max: 0.5}   # its change from slice to slice
  business_thrift: {min: 0, max: 2}         # its fall for each 100 of the fare
  holiday_worth: {min: 0, max: 4}
  holiday_urgency: {min: -0.5, max: 0.5}
  holiday_thrift: {min: 0, max: 3}
  bid_base: {min: 0, max: 2}                # what a seat is worth on an empty flight
  bid_load: {min: 0, max: 5}                # how that rises as it fills
  bid_time: {min: 0, max: 0.6}              # and falls from slice to slice
  # The environment: customers who arrive in each slice.
  business_1: {min: 0, max: 40}
  business_2: {min: 0, max: 40}
  business_3: {min: 0, max: 40}
  business_4: {min: 0, max: 40}
  business_5: {min: 0, max: 40}
  holiday_1: {min: 0, max: 80}
  holiday_2: {min: 0, max: 80}
  holiday_3: {min: 0, max: 80}
  holiday_4: {min: 0, max: 80}
  holiday_5: {min: 0, max: 80}
  flights: {value: 200}                     # in each season
  customers_see: {value: all}               # every open class, or only the `cheapest`
components:                                 # all data are synthetic, made by make_targets.py
  business:
    parameters: [business_worth, business_urgency, business_thrift]
    model: {python: "agents.py:business"}
    targets: [{file: synthetic_business.csv, index: [slice, class], weight: weight}]
  holiday:
    parameters: [holiday_worth, holiday_urgency, holiday_thrift]
    model: {python: "agents.py:holiday"}
    targets: [{file: synthetic_holiday.csv, index: [slice, class], weight: weight}]
  airline:
    parameters: [bid_base, bid_load, bid_time]
    model: {python: "agents.py:airline"}
    targets: [{file: synthetic_airline.csv, index: [slice, seats_left], sd: sd}]
targets:
  - file: synthetic_bookings.csv
    index: [season, slice, class]
    sd: sd
method: decomposed
budget: {runs: 30000}
